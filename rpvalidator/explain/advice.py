"""The remedy that is shown for each finding code, or for a family of codes such as `rrdp`."""

_REISSUE = "The CA must reissue the object, which breaks the profile."
_PUBLISH = "The CA must publish a current manifest and CRL; check that its signer still runs."
_MISPLACED = "The CA must publish the object at the URI in its certificate, or reissue it."
_REPAIR_SERVER = "The repository's operator must repair the server."
_CHECK_CLOCK = "Check this machine's clock. If it is right, the CA's clock is ahead."

_ADVICE = {
    "manifest.unavailable": "The CA must publish a valid manifest, or its changes are missed.",
    "manifest.stale": _PUBLISH,
    "manifest.none": "The CA must publish a valid manifest where its certificate says it is.",
    "manifest.wrong-hash": "The CA must publish its files and manifest together. If this lasts "
    "beyond one run, the files were altered or an old copy is being served.",
    "manifest.missing-files": "The CA must publish the listed files or a manifest without them. "
    "If this lasts beyond one run, something is withholding them.",
    "manifest.ee-expired": "The CA must reissue its manifest with an EE certificate that lasts "
    "until the manifest's nextUpdate.",
    "manifest.ee-revoked": "The CA must publish the manifest that replaced this one.",
    "manifest.expired": _PUBLISH,
    "manifest.premature": _CHECK_CLOCK,
    "manifest.replayed": "The repository serves an old manifest; the CA must issue a newer one.",
    "manifest.second-crl": "The CA must list only its current CRL on its manifest.",
    "manifest.location": _MISPLACED,
    "manifest.renamed": "Nothing, if the CA meant to rename its manifest.",
    "manifest.unlisted-files": "The CA must list the files on its manifest, or remove them.",
    "object.unsupported": "Nothing; these files give no payload.",
    "rsc.published": "The CA must withdraw the checklists, and send them by other means.",
    "cert.location": _MISPLACED,
    "crl.stale": _PUBLISH,
    "crl.missing": _PUBLISH,
    "crl.premature": _CHECK_CLOCK,
    "path.expired": "The issuer must renew the certificate, or withdraw the object.",
    "path.not-yet-valid": "Wait until the certificate is valid, and check this machine's clock.",
    "path.revoked": "The issuer must withdraw the revoked object, or issue a new object.",
    "path": "The object does not belong under this CA, which must reissue or withdraw it.",
    "resources.overclaim": "The certificate must be reissued without these resources, or its "
    "issuer must obtain them. This often follows a transfer.",
    "roa.overclaim": "The CA must reissue the ROA with an EE certificate that holds its prefixes.",
    "ta.serial-zero": _REISSUE,
    "ta.superseded": "If this lasts beyond a few runs, tell the trust anchor's operator.",
    "ta.constraints": "If the trust anchor should hold these resources, amend its constraints.",
    "ta.successor-seen": "Nothing yet. Keep using the current key until the timer ends.",
    "ta.successor-failed": "The trust anchor's operator must repair the successor, or withdraw "
    "it. The current key stays in use.",
    "ta.successor-accepted": "Replace the TAL with the output of `rpvalidator inspect --tal-of "
    "successor URI`, where URI is the TAK's. If a switch is held back, first tell the trust "
    "anchor's operator why.",
    "ta.key-switched": "Install the trust anchor's new TAL. A new data directory would start "
    "from the old key.",
    "tak.issuer": "The CA must withdraw the TAK.",
    "tak.not-alone": "The trust anchor must list exactly one TAK on its manifest.",
    "ta": "Check that the TAL is current and that its URIs can be reached from this machine.",
    "fetch.dubious-host": "The CA must publish on a public address. For a private repository of "
    "your own, give --allow-dubious-hosts.",
    "fetch.tls": "The server needs a valid TLS certificate. If every server fails, check this "
    "machine's CA bundle and clock.",
    "fetch": f"{_REPAIR_SERVER} If others can reach it, check this machine's network.",
    "rrdp": _REPAIR_SERVER,
    "rsync": _REPAIR_SERVER,
    "limit": "If the publisher has good reason to exceed the limit, raise it with --limit.",
    "local.rsync-missing": "Install rsync 3.1.3 or later, or give --no-rsync.",
    "local.proxy": "Check the proxy, and the variable that names it.",
    "local.ca-bundle": "Install the system's CA certificates, or correct --ca-bundle.",
    "local.disk": "Free some space in the data directory. A download needs three times its size.",
    "local.database-rebuilt": "Check the disk, then delete the damaged copy.",
    "local.long-read": "End that program's transaction. `fuser` shows who has the file open.",
    "local.slurm-key": "Correct the assertion's routerPublicKey in the SLURM file.",
    "local.large-drop": "`rpvalidator diff` lists what was lost, and why.",
    "local.tal-unused": "Name a TAL NAME.tal, and its constraints NAME.constraints. If the file "
    "is not meant to be read, move it.",
    "local.file-unused": "Nothing, if the file is not meant to be read.",
    "local.tal-repeated": "Remove one TAL. Constraints on one do not limit the other.",
    "local.watch-file": "Correct the file. `rpvalidator validate --input` names each bad line.",
    "local.worker-killed": "Find what kills the workers. The kernel's log says if memory ran out. "
    "The points are tried again by themselves.",
    "watch.invalid": "Networks that validate drop this route. Have a ROA issued for it, or stop "
    "announcing it. `rpvalidator explain PREFIX` shows each ROA.",
    "watch.roa-lost": "Have the ROA restored. If it is meant to be gone, stop watching the route.",
    "watch.other-origin": "If the VRP is not meant, have its ROA revoked. If it is meant, add its "
    "route to the watch file, or wait a week.",
    "watch.provider-lost": "If the AS still uses that provider, have it listed in the ASPA again. "
    "If not, wait a week.",
    "watch.last-good": "Have the publication point repaired before the copy expires.",
    "watch.lapsing": "Have it renewed. If the CA has renewed it, check that we can fetch it.",
    "local.bug": "Report this, with the object, to rpvalidator's maintainers.",
    "local": "This is for the validator's operator to look into.",
}


def advice_for(code: str) -> str:
    return _ADVICE.get(code) or _ADVICE.get(code.partition(".")[0], _REISSUE)
