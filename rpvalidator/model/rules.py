"""The catalogue: every code a finding can have. Codes are stable once released."""

from enum import StrEnum
from typing import Self


class Severity(StrEnum):
    ERROR = "error"  # an object was rejected
    WARNING = "warning"  # a point or a repository is in trouble; the action says what that cost
    NOTICE = "notice"  # nothing was lost


ERROR, WARNING, NOTICE = Severity


class Rule(StrEnum):
    """Each member is a code, the clause behind it, what is wrong, a severity and a letter."""

    code: str
    reference: str
    summary: str
    severity: Severity
    letter: str | None

    def __new__(
        cls,
        code: str,
        reference: str = "",
        summary: str = "",
        severity: Severity = ERROR,
        letter: str | None = None,
    ) -> Self:
        rule = str.__new__(cls, code)
        rule._value_ = rule.code = code
        rule.reference, rule.summary = reference, summary
        rule.severity, rule.letter = severity, letter
        return rule

    # fmt: off

    # Names, times, keys and algorithms, wherever they appear
    NAME_ATTRIBUTES = ("name.attributes", "RFC 6487 4.4",
        "a name is not one commonName with at most one serialNumber")
    NAME_NOT_PRINTABLE = "name.not-printable", "RFC 6487 4.4", "a name is not a PrintableString"
    TIME_ENCODING = "time.encoding", "RFC 5280 4.1.2.5", "a time is encoded in the wrong form"
    KEY_ALGORITHM = "key.algorithm", "RFC 7935 3.1", "the public key is not an RSA key"
    KEY_SIZE = "key.size", "RFC 7935 3", "the RSA key has the wrong size or exponent"
    KEY_ROUTER = ("key.router", "RFC 8608 3.1",
        "the router key is not an uncompressed point on P-256")
    SIGNATURE_ALGORITHM = ("signature.algorithm", "RFC 7935 2",
        "the signature algorithm is not RSA with SHA-256")

    # Certificates
    CERT_MALFORMED = "cert.malformed", "RFC 5280 4.1", "the certificate cannot be decoded"
    CERT_VERSION = "cert.version", "RFC 6487 4.1", "the certificate has the wrong version"
    CERT_SERIAL = ("cert.serial", "RFC 6487 4.2",
        "the serial number is not a positive integer of at most 20 octets")
    CERT_VALIDITY = "cert.validity", "RFC 6487 4.6", "the validity period ends before it begins"
    CERT_UNIQUE_ID = ("cert.unique-id", "RFC 6487 4",
        "the certificate has an issuer or subject unique identifier")
    CERT_EXTENSION_DUPLICATE = ("cert.extension-duplicate", "RFC 5280 4.2",
        "an extension appears twice")
    CERT_EXTENSION_MISSING = ("cert.extension-missing", "RFC 6487 4.8",
        "a required extension is missing")
    CERT_EXTENSION_FORBIDDEN = ("cert.extension-forbidden", "RFC 6487 4.8",
        "an extension is not allowed in this kind of certificate")
    CERT_EXTENSION_CRITICALITY = ("cert.extension-criticality", "RFC 6487 4.8",
        "an extension has the wrong criticality")
    CERT_EXTENSION_UNKNOWN = ("cert.extension-unknown", "RFC 6487 4.8",
        "a non-critical extension is outside the profile")
    CERT_EXTENSION_UNKNOWN_CRITICAL = ("cert.extension-unknown-critical", "RFC 6487 4.8",
        "a critical extension is not recognised")
    CERT_BASIC_CONSTRAINTS = ("cert.basic-constraints", "RFC 6487 4.8.1",
        "the basic constraints do not set cA, or have a path length")
    CERT_SKI = ("cert.ski", "RFC 6487 4.8.2",
        "the subject key identifier is not the SHA-1 hash of the key")
    CERT_AKI = ("cert.aki", "RFC 6487 4.8.3",
        "the authority key identifier has extra fields, or is not 160 bits long")
    CERT_KEY_USAGE = "cert.key-usage", "RFC 6487 4.8.4", "the key usage is wrong"
    CERT_EKU = ("cert.eku", "RFC 8209 3.1.3.2",
        "the extended key usage does not name a BGPsec router")
    CERT_CRLDP = "cert.crldp", "RFC 6487 4.8.6", "the CRL distribution point is wrong"
    CERT_AIA = "cert.aia", "RFC 6487 4.8.7", "the authority information access is wrong"
    CERT_SIA = "cert.sia", "RFC 6487 4.8.8", "the subject information access is wrong"
    CERT_LOCATION = ("cert.location", "RFC 6487 4.8.8.2",
        "the signed object was issued for another URI")
    CERT_KEY_REUSED = ("cert.key-reused", "RFC 6487 3",
        "the EE certificate has its issuer's own key")
    CERT_POLICY = "cert.policy", "RFC 7318 2", "the certificate policy is wrong"

    # Resources
    RESOURCES_MISSING = ("resources.missing", "RFC 6487 4.8.10",
        "the certificate has neither IP nor AS resources")
    RESOURCES_MALFORMED = ("resources.malformed", "RFC 3779 2.2.3",
        "a resource extension holds an impossible value")
    RESOURCES_FAMILY = ("resources.family", "RFC 6487 4.8.10",
        "an address family is not plain IPv4 or IPv6")
    RESOURCES_RDI = ("resources.rdi", "RFC 6487 4.8.11",
        "the AS resources include routing domain identifiers")
    RESOURCES_EMPTY = "resources.empty", "RFC 6487 4.8.10", "a resource extension is empty"
    RESOURCES_NOT_CANONICAL = ("resources.not-canonical", "RFC 3779 2.2.3.6",
        "the resources are not in canonical form")
    RESOURCES_OVERCLAIM = ("resources.overclaim", "RFC 6487 7.1",
        "the certificate claims resources that its issuer does not hold")

    # Certification paths
    PATH_ISSUER_KEY = ("path.issuer-key", "RFC 6487 4.8.3",
        "the authority key identifier is not the issuer's")
    PATH_ISSUER_NAME = ("path.issuer-name", "RFC 6487 7.2",
        "the issuer name is not the issuer's subject")
    PATH_SIGNATURE = "path.signature", "RFC 6487 7.2", "the issuer's signature does not verify"
    PATH_NOT_YET_VALID = "path.not-yet-valid", "RFC 6487 7.2", "the certificate is not valid yet"
    PATH_EXPIRED = "path.expired", "RFC 6487 7.2", "the certificate has expired"
    PATH_CRL = ("path.crl", "RFC 9829 2",
        "the certificate points to a CRL other than its issuer's current one")
    PATH_REVOKED = "path.revoked", "RFC 6487 7.2", "the certificate is revoked"
    PATH_LOOP = ("path.loop", "RFC 6487 7.2",
        "the certificate certifies a key that is already on its own path")

    # Trust anchors
    TA_KEY_MISMATCH = ("ta.key-mismatch", "RFC 8630 3",
        "the certificate's key is not the key in the TAL")
    TA_INHERIT = "ta.inherit", "RFC 8630 2.3", "the trust anchor inherits resources"
    TA_SERIAL_ZERO = "ta.serial-zero", "RFC 6487 4.2", "the trust anchor's serial number is 0"
    TA_SUPERSEDED = ("ta.superseded", "RFC 10097",
        "the stored trust anchor certificate is preferred to the fetched one", WARNING)
    TA_CONSTRAINTS = ("ta.constraints", "local policy",
        "the object has resources that its trust anchor's constraints do not allow")
    TA_UNUSABLE = "ta.unusable", "RFC 8630 3", "the trust anchor has no usable certificate"
    TA_SUCCESSOR_SEEN = ("ta.successor-seen", "RFC 9691 4",
        "a trust anchor has a verified successor key", NOTICE)
    TA_SUCCESSOR_FAILED = ("ta.successor-failed", "RFC 9691 4",
        "a trust anchor's successor key fails verification", WARNING)
    TA_SUCCESSOR_ACCEPTED = ("ta.successor-accepted", "RFC 9691 4.1",
        "a trust anchor's successor key is due to replace the key in use", WARNING)
    TA_KEY_SWITCHED = ("ta.key-switched", "RFC 9691 4",
        "a successor key is used in place of the TAL", NOTICE)

    # Trust anchor keys
    TAK_MALFORMED = "tak.malformed", "RFC 9691 2.2", "the TAK's content cannot be decoded"
    TAK_VERSION = "tak.version", "RFC 9691 2.2.2", "the TAK has the wrong version"
    TAK_COMMENT = "tak.comment", "RFC 9691 2.2.1", "a comment has a forbidden character"
    TAK_URI = ("tak.uri", "RFC 9691 2.2.1",
        "a key's certificate URIs are not rsync or HTTPS URIs of files")
    TAK_RESOURCES = ("tak.resources", "RFC 9691 2.3",
        "the TAK's EE certificate does not inherit its resources")
    TAK_ISSUER = "tak.issuer", "RFC 9691 2.3", "the TAK's issuer is not a trust anchor"
    TAK_NOT_ALONE = "tak.not-alone", "RFC 9691 2.3", "the TAK is not the only TAK on a manifest"
    TAK_CURRENT_KEY = ("tak.current-key", "RFC 9691 2.3",
        "the TAK's current key is not its issuer's key")

    # CRLs
    CRL_MALFORMED = "crl.malformed", "RFC 5280 5.1", "the CRL cannot be decoded"
    CRL_VERSION = "crl.version", "RFC 6487 5", "the CRL has the wrong version"
    CRL_UPDATES = ("crl.updates", "RFC 5280 5.1.2.5",
        "the CRL's nextUpdate is missing, or is before its thisUpdate")
    CRL_EXTENSIONS = ("crl.extensions", "RFC 9829 3.1",
        "the CRL does not have exactly its two non-critical extensions")
    CRL_NUMBER = "crl.number", "RFC 9829 3.1", "the CRL number is negative or longer than 20 octets"
    CRL_ENTRY_SERIAL = ("crl.entry-serial", "RFC 5280 5.1.2.6",
        "a revoked serial number is not a positive integer of at most 20 octets")
    CRL_ENTRY_EXTENSIONS = "crl.entry-extensions", "RFC 6487 5", "a CRL entry has extensions"
    CRL_MISSING = "crl.missing", "RFC 9286 6", "the publication point has no CRL to use"
    CRL_PREMATURE = "crl.premature", "RFC 5280 5.1.2.4", "the CRL is not valid yet"
    CRL_STALE = "crl.stale", "RFC 5280 6.3.3", "the CRL is past its nextUpdate", WARNING

    # The CMS wrapper of signed objects
    CMS_MALFORMED = "cms.malformed", "RFC 6488 2", "the signed object cannot be decoded"
    CMS_BER = "cms.ber", "RFC 6488 3", "the signed object is encoded in BER, not DER"
    CMS_NOT_SIGNED_DATA = "cms.not-signed-data", "RFC 6488 2", "the content is not SignedData"
    CMS_VERSION = "cms.version", "RFC 6488 2.1.1", "SignedData has the wrong version"
    CMS_DIGEST_ALGORITHM = ("cms.digest-algorithm", "RFC 6488 2.1.2",
        "the digest algorithm is not SHA-256, or there is more than one")
    CMS_CONTENT_TYPE = ("cms.content-type", "RFC 6488 2.1.3.1",
        "the content type does not belong to this kind of file")
    CMS_CONTENT_MISSING = ("cms.content-missing", "RFC 6488 2.1.3.2",
        "the signed object has no content")
    CMS_CERTIFICATES = ("cms.certificates", "RFC 6488 2.1.4",
        "the signed object does not hold exactly one certificate")
    CMS_CRLS = "cms.crls", "RFC 6488 2.1.5", "the signed object holds CRLs"
    CMS_SIGNERS = ("cms.signers", "RFC 6488 2.1",
        "the signed object does not have exactly one signer")
    CMS_SIGNER_VERSION = ("cms.signer-version", "RFC 6488 2.1.6.1",
        "SignerInfo has the wrong version")
    CMS_SIGNER_ID = ("cms.signer-id", "RFC 6488 2.1.6.2",
        "the signer is not identified by the EE certificate's key identifier")
    CMS_ATTRIBUTE_MISSING = ("cms.attribute-missing", "RFC 6488 2.1.6.4",
        "a required signed attribute is missing")
    CMS_ATTRIBUTE_REPEATED = ("cms.attribute-repeated", "RFC 6488 2.1.6.4",
        "a signed attribute is repeated, or does not have exactly one value")
    CMS_ATTRIBUTE_FORBIDDEN = ("cms.attribute-forbidden", "RFC 9589 4",
        "a signed attribute is not allowed")
    CMS_ATTRIBUTE_CONTENT_TYPE = ("cms.attribute-content-type", "RFC 6488 2.1.6.4.1",
        "the content-type attribute is not the eContentType")
    CMS_MESSAGE_DIGEST = ("cms.message-digest", "RFC 6488 2.1.6.4.2",
        "the message digest is not the hash of the content")
    CMS_SIGNING_TIME_MISSING = ("cms.signing-time-missing", "RFC 9589 4",
        "the signing-time attribute is missing")
    CMS_BINARY_SIGNING_TIME = ("cms.binary-signing-time", "RFC 9589 4",
        "the binary-signing-time attribute is present")
    CMS_SIGNATURE_ALGORITHM = ("cms.signature-algorithm", "RFC 7935 2",
        "the signer's algorithm is not RSA")
    CMS_SIGNATURE = "cms.signature", "RFC 6488 3", "the signer's signature does not verify"
    CMS_UNSIGNED_ATTRIBUTES = ("cms.unsigned-attributes", "RFC 6488 2.1.6.7",
        "the signer has unsigned attributes")

    # Manifests
    MANIFEST_MALFORMED = ("manifest.malformed", "RFC 9286 4.2",
        "the manifest's content cannot be decoded")
    MANIFEST_VERSION = "manifest.version", "RFC 9286 4.2.1", "the manifest has the wrong version"
    MANIFEST_NUMBER = ("manifest.number", "RFC 9286 4.2.1",
        "the manifest number is negative or longer than 20 octets")
    MANIFEST_UPDATES = ("manifest.updates", "RFC 9286 4.4",
        "the manifest's thisUpdate does not precede its nextUpdate")
    MANIFEST_HASH_ALGORITHM = ("manifest.hash-algorithm", "RFC 9286 4.2.1",
        "the file hash algorithm is not SHA-256")
    MANIFEST_FILE_HASH = "manifest.file-hash", "RFC 9286 4.2.1", "a file hash is not 256 bits long"
    MANIFEST_FILE_NAME = "manifest.file-name", "RFC 9286 4.2.2", "a file name is not allowed"
    MANIFEST_FILE_DUPLICATE = "manifest.file-duplicate", "RFC 9286 4.2.1", "a file is listed twice"
    MANIFEST_SECOND_CRL = ("manifest.second-crl", "RFC 9829 2",
        "the manifest lists more than one CRL")
    MANIFEST_RESOURCES = ("manifest.resources", "RFC 9286 5.1",
        "the manifest's EE certificate does not inherit its resources")
    MANIFEST_LOCATION = "manifest.location", "RFC 9981 4", "the manifest was issued for another URI"
    MANIFEST_PREMATURE = "manifest.premature", "RFC 9286 6.3", "the manifest is not valid yet"
    MANIFEST_REPLAYED = ("manifest.replayed", "RFC 9286 4.2.1",
        "the manifest is not newer than the one held")
    MANIFEST_RENAMED = ("manifest.renamed", "RFC 9981 2",
        "the manifest has a new file name, which resets its number", NOTICE)
    MANIFEST_UNLISTED_FILES = ("manifest.unlisted-files", "RFC 9286 6",
        "files are present that the manifest does not list", NOTICE)

    # Warnings A to G
    MANIFEST_UNAVAILABLE = ("manifest.unavailable", "draft-ietf-sidr-arch-02 5.4.2",
        "no current manifest is available, but an earlier one is held", WARNING, "A")
    MANIFEST_STALE = ("manifest.stale", "draft-ietf-sidr-arch-02 5.4.2",
        "the manifest is past its nextUpdate", WARNING, "A")
    MANIFEST_NONE = ("manifest.none", "draft-ietf-sidr-arch-02 5.4.2",
        "no manifest is available, so deletions cannot be detected", WARNING, "B")
    MANIFEST_WRONG_HASH = ("manifest.wrong-hash", "draft-ietf-sidr-arch-02 5.4.2",
        "listed files have the wrong hash", WARNING, "C")
    MANIFEST_MISSING_FILES = ("manifest.missing-files", "draft-ietf-sidr-arch-02 5.4.2",
        "listed files are missing", WARNING, "D")
    MANIFEST_EE_EXPIRED = ("manifest.ee-expired", "draft-ietf-sidr-arch-02 5.4.2",
        "the manifest is current, but its EE certificate has expired", WARNING, "E")
    MANIFEST_EE_REVOKED = ("manifest.ee-revoked", "draft-ietf-sidr-arch-02 5.4.2",
        "the manifest's EE certificate is revoked", WARNING, "F")
    MANIFEST_EXPIRED = ("manifest.expired", "draft-ietf-sidr-arch-02 5.4.2",
        "the manifest is past its nextUpdate and its EE certificate has expired", WARNING, "G")

    # ROAs, router certificates, ASPAs and Ghostbusters records
    ROA_MALFORMED = "roa.malformed", "RFC 9582 4", "the ROA's content cannot be decoded"
    ROA_VERSION = "roa.version", "RFC 9582 4.1", "the ROA has the wrong version"
    ROA_ASN = "roa.asn", "RFC 9582 4.2", "the AS number is out of range"
    ROA_FAMILY = ("roa.family", "RFC 9582 4.3.1",
        "an address family in the ROA is missing, unknown, repeated or empty")
    ROA_PREFIX = "roa.prefix", "RFC 9582 4.3.2.1", "a prefix does not belong to its address family"
    ROA_MAX_LENGTH = "roa.max-length", "RFC 9582 4.3.2.2", "a maxLength is out of range"
    ROA_RESOURCES = ("roa.resources", "RFC 9582 5",
        "the ROA's EE certificate inherits its addresses, or has AS resources")
    ROA_OVERCLAIM = ("roa.overclaim", "RFC 9582 5",
        "a prefix is outside the resources of the ROA's EE certificate")
    ROUTER_RESOURCES = ("router.resources", "RFC 8209 3.1.3.5",
        "the router certificate inherits its AS numbers")
    ASPA_MALFORMED = ("aspa.malformed", "draft-ietf-sidrops-aspa-profile 3",
        "the ASPA's content cannot be decoded")
    ASPA_VERSION = ("aspa.version", "draft-ietf-sidrops-aspa-profile 3.1",
        "the ASPA has the wrong version")
    ASPA_CUSTOMER = ("aspa.customer", "draft-ietf-sidrops-aspa-profile 3.2",
        "the customer AS number is out of range")
    ASPA_PROVIDERS = ("aspa.providers", "draft-ietf-sidrops-aspa-profile 3.3",
        "the list of providers is wrong")
    ASPA_RESOURCES = ("aspa.resources", "draft-ietf-sidrops-aspa-profile 4",
        "the resources of the ASPA's EE certificate are not exactly the customer AS")
    GBR_VCARD = "gbr.vcard", "RFC 6493 5", "the content is not a vCard 4.0"
    GBR_OLD_VCARD = ("gbr.old-vcard", "RFC 6493 5",
        "the vCard has version 3.0, or an empty N property")
    GBR_PROPERTY = "gbr.property", "RFC 6493 5", "the vCard has a property outside the profile"
    GBR_CONTACT = "gbr.contact", "RFC 6493 5", "the vCard lacks a name or a means of contact"
    GBR_RESOURCES = ("gbr.resources", "RFC 6493 6",
        "the record's EE certificate does not inherit its resources")
    OBJECT_UNSUPPORTED = ("object.unsupported", "RFC 9286 4.2.2",
        "listed files are of a type that is not validated", NOTICE)

    # Signed prefix lists
    SPL_MALFORMED = ("spl.malformed", "draft-ietf-sidrops-rpki-prefixlist 3",
        "the prefix list's content cannot be decoded")
    SPL_VERSION = ("spl.version", "draft-ietf-sidrops-rpki-prefixlist 3.1",
        "the prefix list has the wrong version")
    SPL_ASN = "spl.asn", "draft-ietf-sidrops-rpki-prefixlist 3", "the AS number is out of range"
    SPL_FAMILY = ("spl.family", "draft-ietf-sidrops-rpki-prefixlist 3.3",
        "an address family in the prefix list is unknown, repeated, out of order or empty")
    SPL_PREFIX = ("spl.prefix", "draft-ietf-sidrops-rpki-prefixlist 3.3.1.3",
        "a prefix does not belong to its address family")
    SPL_NOT_CANONICAL = ("spl.not-canonical", "draft-ietf-sidrops-rpki-prefixlist 3.3.2",
        "the prefixes are repeated or out of order")
    SPL_RESOURCES = ("spl.resources", "draft-ietf-sidrops-rpki-prefixlist 5",
        "the prefix list's EE certificate does not list its AS, or has addresses")

    # Signed checklists
    RSC_MALFORMED = "rsc.malformed", "RFC 9323 4", "the checklist's content cannot be decoded"
    RSC_VERSION = "rsc.version", "RFC 9323 4.1", "the checklist has the wrong version"
    RSC_RESOURCES = "rsc.resources", "RFC 9323 4.2", "the checklist's resources are wrong"
    RSC_DIGEST_ALGORITHM = ("rsc.digest-algorithm", "RFC 9323 4.3",
        "the checklist's digest algorithm is not SHA-256")
    RSC_FILE_NAME = "rsc.file-name", "RFC 9323 4.4.1", "a file name is not portable"
    RSC_FILE_HASH = "rsc.file-hash", "RFC 9323 4.4.1", "a file hash is not 256 bits long"
    RSC_FILE_DUPLICATE = ("rsc.file-duplicate", "RFC 9323 4.4.1",
        "a file name, or a hash without a name, is listed twice")
    RSC_INHERIT = "rsc.inherit", "RFC 9323 5", "the checklist's EE certificate inherits resources"
    RSC_OVERCLAIM = ("rsc.overclaim", "RFC 9323 5",
        "the checklist has resources that its EE certificate does not hold")
    RSC_PUBLISHED = ("rsc.published", "RFC 9323 2",
        "signed checklists must not be published in a repository", NOTICE)

    # Fetching
    FETCH_UNREACHABLE = ("fetch.unreachable", "RFC 8182 3.4.5",
        "the server cannot be reached", WARNING)
    FETCH_DUBIOUS_HOST = ("fetch.dubious-host", "RFC 8182 5",
        "the host is not on the public Internet", WARNING)
    FETCH_TLS = "fetch.tls", "RFC 8630 4", "the TLS connection cannot be trusted", WARNING
    FETCH_STATUS = ("fetch.status", "RFC 8182 3.4.5",
        "the server did not answer with the file", WARNING)
    FETCH_INTERRUPTED = "fetch.interrupted", "RFC 8182 3.4.5", "the transfer broke off", WARNING
    FETCH_TIMEOUT = "fetch.timeout", "RFC 8182 3.4.5", "the server is too slow", WARNING
    FETCH_ABSENT = "fetch.absent", "RFC 6481 3", "the file or directory is not there", WARNING
    RRDP_MALFORMED = "rrdp.malformed", "RFC 8182 3.5.4", "the RRDP file is malformed", WARNING
    RRDP_CROSS_ORIGIN = ("rrdp.cross-origin", "RFC 9674 3.2",
        "a reference or redirect leaves the notification file's origin", WARNING)
    RRDP_HASH = ("rrdp.hash", "RFC 8182 3.5.1.3",
        "the file does not have the hash in the notification file", WARNING)
    RRDP_MISMATCH = ("rrdp.mismatch", "RFC 8182 3.4.2",
        "the file has the wrong session or serial", WARNING)
    RRDP_SERIAL_DECREASED = ("rrdp.serial-decreased", "RFC 8182 3.4.3",
        "the serial went back within a session", WARNING)
    RRDP_DELTA_REWRITTEN = ("rrdp.delta-rewritten", "RFC 9697 3",
        "a delta has changed since it was first listed", WARNING)
    RRDP_DELTA_CONFLICT = ("rrdp.delta-conflict", "RFC 8182 3.4.2",
        "a delta does not fit the objects held", WARNING)
    RRDP_DUPLICATE_URI = ("rrdp.duplicate-uri", "RFC 8182 3.5.2.1",
        "the snapshot publishes one URI twice", WARNING)
    RRDP_BAD_URI = ("rrdp.bad-uri", "RFC 6481 2.2",
        "objects are published at URIs that are not safe rsync URIs", WARNING)
    RRDP_FOREIGN_URI = ("rrdp.foreign-uri", "RFC 8182 3.4.2",
        "the repository publishes in another repository's directories", NOTICE)
    RSYNC_FAILED = "rsync.failed", "RFC 6481 3", "rsync did not complete the transfer", WARNING
    RSYNC_SPECIAL_FILES = ("rsync.special-files", "RFC 6481 2.2",
        "links, devices or unsafe names are among the files", NOTICE)

    # Limits
    LIMIT_OBJECT_SIZE = "limit.object-size", "local limit", "files are too large", WARNING
    LIMIT_DOWNLOAD_SIZE = "limit.download-size", "local limit", "the download is too large", WARNING
    LIMIT_REDIRECTS = "limit.redirects", "local limit", "there are too many redirects", WARNING
    LIMIT_DEPTH = "limit.depth", "RFC 6487 7.2", "the certification path is too long"
    LIMIT_PATHS = "limit.paths", "RFC 6487 7.2", "too many paths lead to one CA"
    LIMIT_REPOSITORIES = ("limit.repositories", "local limit",
        "the trust anchor has too many repositories")
    LIMIT_OBJECTS = "limit.objects", "local limit", "there are too many objects"
    LIMIT_MANIFEST_ENTRIES = ("limit.manifest-entries", "local limit",
        "the manifest lists too many files")
    LIMIT_POINT_PAYLOADS = ("limit.point-payloads", "local limit",
        "there are too many payloads or resources")
    LIMIT_PAYLOADS = "limit.payloads", "local limit", "the trust anchor has too many payloads"
    LIMIT_POINT_WORK = ("limit.point-work", "local limit",
        "judging the publication point takes too much time or memory", WARNING)
    LIMIT_RUN_TIME = ("limit.run-time", "local limit",
        "there was no time left to judge publication points", WARNING)
    LIMIT_ASPA_PROVIDERS = ("limit.aspa-providers", "draft-ietf-sidrops-aspa-profile 5.5",
        "the customer has too many providers")
    LIMIT_ROUTER_ASNS = ("limit.router-asns", "local limit",
        "the router certificate has too many AS numbers")

    # Our own problems
    LOCAL_RSYNC_MISSING = ("local.rsync-missing", "local problem",
        "rsync is not installed or lacks our options, so only RRDP is used", WARNING)
    LOCAL_PROXY = "local.proxy", "local problem", "our proxy cannot be used", WARNING
    LOCAL_CA_BUNDLE = ("local.ca-bundle", "local problem",
        "our list of CAs for HTTPS cannot be read", WARNING)
    LOCAL_DISK = "local.disk", "local problem", "our disk cannot take a download", WARNING
    LOCAL_DATABASE_REBUILT = ("local.database-rebuilt", "local problem",
        "the database was damaged, and has been repaired", WARNING)
    LOCAL_LONG_READ = ("local.long-read", "local problem",
        "a program holds a read of the database open, so the write-ahead log grows", WARNING)
    LOCAL_SLURM_KEY = ("local.slurm-key", "RFC 8416 3.4.2",
        "a SLURM assertion holds no real router key", WARNING)
    LOCAL_LARGE_DROP = ("local.large-drop", "local problem",
        "the number of VRPs fell sharply", WARNING)
    LOCAL_TAL_UNUSED = ("local.tal-unused", "local problem",
        "a file that seems to be a TAL or its constraints is not read", WARNING)
    LOCAL_FILE_UNUSED = ("local.file-unused", "local problem",
        "a file among the TALs is not read", NOTICE)
    LOCAL_TAL_REPEATED = ("local.tal-repeated", "local problem",
        "two TALs have the same key", WARNING)
    LOCAL_WATCH_FILE = ("local.watch-file", "local problem",
        "routes in a watch file are not watched", WARNING)
    LOCAL_WORKER_KILLED = ("local.worker-killed", "local problem",
        "publication points were not judged, because worker processes were killed", WARNING)
    LOCAL_BUG = ("local.bug", "local problem",
        "rpvalidator failed unexpectedly; please report this as a bug")

    # The operator's own routes
    WATCH_INVALID = "watch.invalid", "RFC 6811 2", "a watched route is invalid"
    WATCH_ROA_LOST = "watch.roa-lost", "RFC 6811 2", "a watched route has lost its ROA", WARNING
    WATCH_OTHER_ORIGIN = ("watch.other-origin", "RFC 8211 2.4",
        "a new VRP gives a watched route's addresses to another origin", WARNING)
    WATCH_LAST_GOOD = ("watch.last-good", "RFC 9286 6.6",
        "a watched route is valid only through a last good copy or a broken point", WARNING)
    WATCH_PROVIDER_LOST = ("watch.provider-lost", "draft-ietf-sidrops-aspa-verification",
        "the ASPA of a watched route's origin has lost a provider", WARNING)
    WATCH_LAPSING = ("watch.lapsing", "RFC 6487 7.2",
        "a renewal on a watched route's path is late", WARNING)
    # fmt: on


WATCHED = frozenset(rule for rule in Rule if rule.startswith("watch."))
OUR_OWN = frozenset(rule for rule in Rule if rule.startswith("local.")) | {
    Rule.TA_UNUSABLE,
    Rule.TA_SUCCESSOR_SEEN,
    Rule.TA_SUCCESSOR_ACCEPTED,
    Rule.TA_KEY_SWITCHED,
    Rule.LIMIT_RUN_TIME,
}
"""Only the operator can act on these."""

TOLERATED_BY_DEFAULT = frozenset(
    rule.code
    for rule in (
        Rule.CMS_BER,
        Rule.NAME_NOT_PRINTABLE,
        Rule.CERT_EXTENSION_UNKNOWN,
        Rule.CERT_KEY_REUSED,
        Rule.TA_SERIAL_ZERO,
        Rule.MANIFEST_SECOND_CRL,
        Rule.GBR_OLD_VCARD,
    )
)
"""Harmless to others, and rejected only by `--strict`."""

TOLERABLE = TOLERATED_BY_DEFAULT | {
    Rule.CMS_SIGNING_TIME_MISSING.code,
    Rule.CMS_BINARY_SIGNING_TIME.code,
    Rule.CERT_LOCATION.code,
    Rule.MANIFEST_LOCATION.code,
}
"""Signatures, revocation, validity and resources are never among these."""
