-- What the migrations build. `python -m tests.support.newest_schema` writes this file.

CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);

CREATE TABLE anchors (
	name TEXT NOT NULL,
	key_info BLOB NOT NULL,
	uri TEXT NOT NULL,
	certificate BLOB NOT NULL,
	used_at INTEGER NOT NULL,
	PRIMARY KEY (name, key_info)
);

CREATE TABLE changes (
	run_id INTEGER NOT NULL,
	asn INTEGER NOT NULL,
	kind TEXT NOT NULL,
	ta TEXT NOT NULL,
	gained BOOLEAN NOT NULL,
	packed BLOB,
	ski BLOB,
	max_length INTEGER,
	provider INTEGER,
	prefix TEXT,
	uri TEXT,
	cause TEXT,
	cause_uri TEXT,
	cause_code TEXT
, point_id INTEGER);

CREATE INDEX changes_by_asn ON changes (asn);

CREATE INDEX changes_by_prefix ON changes (packed);

CREATE INDEX changes_by_run ON changes (run_id);

CREATE TABLE directories (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	repository_id INTEGER NOT NULL,
	version INTEGER NOT NULL,
	file_count INTEGER NOT NULL,
	byte_count INTEGER NOT NULL,
	uri TEXT NOT NULL
);

CREATE UNIQUE INDEX directories_by_uri ON directories (repository_id, uri);

CREATE TABLE fetches (
	uri TEXT NOT NULL,
	transport TEXT NOT NULL,
	state TEXT NOT NULL,
	objects INTEGER NOT NULL,
	seconds FLOAT NOT NULL,
	fetched_at INTEGER,
	serial TEXT,
	error TEXT, attempted_at INTEGER, failing_since INTEGER, next_try INTEGER,
	PRIMARY KEY (uri, transport)
);

CREATE TABLE files (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	directory_id INTEGER NOT NULL,
	retired BOOLEAN NOT NULL,
	name TEXT NOT NULL,
	sha256 BLOB NOT NULL,
	content BLOB NOT NULL
);

CREATE INDEX files_by_name ON files (directory_id, retired, name, sha256);

CREATE INDEX files_retired ON files (directory_id) WHERE retired;

CREATE TABLE findings (
	point_id INTEGER,
	code TEXT NOT NULL,
	severity TEXT NOT NULL,
	uri TEXT NOT NULL,
	action TEXT NOT NULL,
	message TEXT NOT NULL,
	found TEXT NOT NULL,
	expected TEXT NOT NULL,
	reference TEXT NOT NULL,
	letter TEXT,
	publication_point TEXT,
	repository TEXT,
	files JSON NOT NULL,
	first_seen INTEGER NOT NULL,
	first_run INTEGER NOT NULL
);

CREATE INDEX findings_by_point ON findings (point_id);

CREATE TABLE "path_expiries" (
	point_id INTEGER NOT NULL,
	expires INTEGER NOT NULL,
	ta TEXT NOT NULL,
	PRIMARY KEY (point_id)
);

CREATE TABLE point_memories (
	point_id INTEGER NOT NULL,
	memory TEXT NOT NULL,
	PRIMARY KEY (point_id)
);

CREATE TABLE point_proofs (
	point_id INTEGER NOT NULL,
	proofs BLOB NOT NULL,
	PRIMARY KEY (point_id)
);

CREATE TABLE point_providers (
	point_id INTEGER NOT NULL,
	customer INTEGER NOT NULL,
	provider INTEGER NOT NULL,
	file_id INTEGER NOT NULL,
	not_after INTEGER NOT NULL
);

CREATE INDEX point_providers_by_customer ON point_providers (customer, provider);

CREATE INDEX point_providers_by_point ON point_providers (point_id);

CREATE TABLE point_router_keys (
	point_id INTEGER NOT NULL,
	asn INTEGER NOT NULL,
	file_id INTEGER NOT NULL,
	not_after INTEGER NOT NULL,
	ski BLOB NOT NULL,
	public_key BLOB NOT NULL
);

CREATE INDEX point_router_keys_by_point ON point_router_keys (point_id);

CREATE TABLE point_subjects (
	point_id INTEGER NOT NULL,
	subject BLOB NOT NULL,
	PRIMARY KEY (point_id)
);

CREATE TABLE "file_statuses" (
	point_id INTEGER NOT NULL,
	name TEXT NOT NULL,
	file_id INTEGER NOT NULL,
	status TEXT NOT NULL,
	PRIMARY KEY (point_id, name)
)
 WITHOUT ROWID

;

CREATE TABLE point_vrps (
	packed BLOB NOT NULL,
	max_length INTEGER NOT NULL,
	asn INTEGER NOT NULL,
	point_id INTEGER NOT NULL,
	file_id INTEGER NOT NULL,
	prefix TEXT NOT NULL,
	not_after INTEGER NOT NULL,
	PRIMARY KEY (packed, max_length, asn, point_id, file_id)
)
 WITHOUT ROWID

;

CREATE INDEX point_vrps_by_asn ON point_vrps (asn);

CREATE INDEX point_vrps_by_point ON point_vrps (point_id);

CREATE TABLE points (
	id INTEGER NOT NULL,
	parent_id INTEGER,
	identity BLOB NOT NULL,
	fingerprint BLOB NOT NULL,
	key_id BLOB NOT NULL,
	ta TEXT NOT NULL,
	name TEXT NOT NULL,
	directory TEXT NOT NULL,
	notify TEXT,
	inherits BOOLEAN NOT NULL,
	usable BOOLEAN NOT NULL,
	not_after INTEGER NOT NULL,
	crl_expires INTEGER NOT NULL,
	directory_id INTEGER NOT NULL,
	version INTEGER NOT NULL,
	since INTEGER NOT NULL,
	until INTEGER NOT NULL,
	valid_files INTEGER NOT NULL,
	invalid_files INTEGER NOT NULL,
	ignored_files INTEGER NOT NULL,
	vrp_count INTEGER NOT NULL,
	payload_count INTEGER NOT NULL,
	dormant_since INTEGER, limit_met TEXT, overran TEXT, payload_hash BLOB DEFAULT (x'') NOT NULL, lapses INTEGER DEFAULT '253402300799' NOT NULL, owed INTEGER DEFAULT '0' NOT NULL, derived_at INTEGER DEFAULT '0' NOT NULL,
	PRIMARY KEY (id)
);

CREATE INDEX points_by_directory ON points (directory);

CREATE TABLE repositories (
	id INTEGER NOT NULL,
	transport TEXT NOT NULL,
	uri TEXT NOT NULL,
	held_version JSON NOT NULL,
	health JSON NOT NULL,
	file_count INTEGER NOT NULL,
	byte_count INTEGER NOT NULL,
	used_at INTEGER NOT NULL, pending_from INTEGER,
	PRIMARY KEY (id)
);

CREATE UNIQUE INDEX repositories_by_address ON repositories (transport, uri);

CREATE TABLE resolved_findings (
	point_id INTEGER,
	code TEXT NOT NULL,
	severity TEXT NOT NULL,
	uri TEXT NOT NULL,
	action TEXT NOT NULL,
	message TEXT NOT NULL,
	found TEXT NOT NULL,
	expected TEXT NOT NULL,
	reference TEXT NOT NULL,
	letter TEXT,
	publication_point TEXT,
	repository TEXT,
	files JSON NOT NULL,
	first_seen INTEGER NOT NULL,
	first_run INTEGER NOT NULL
);

CREATE TABLE runs (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	started_at INTEGER NOT NULL,
	validated_at INTEGER NOT NULL,
	most_providers INTEGER NOT NULL,
	vrps_gained INTEGER NOT NULL,
	vrps_lost INTEGER NOT NULL,
	fixed_time BOOLEAN NOT NULL,
	seconds FLOAT NOT NULL,
	version TEXT NOT NULL,
	manifest_policy TEXT NOT NULL,
	fingerprint TEXT NOT NULL,
	counts JSON NOT NULL,
	trust_anchors JSON NOT NULL
, published_at INTEGER DEFAULT '0' NOT NULL, revision INTEGER DEFAULT '0' NOT NULL, transports TEXT DEFAULT 'rrdp rsync' NOT NULL, whole_until INTEGER DEFAULT '253402300799' NOT NULL);

CREATE TABLE withheld_providers (
	point_id INTEGER NOT NULL,
	customer INTEGER NOT NULL,
	provider INTEGER NOT NULL,
	file_id INTEGER NOT NULL,
	not_after INTEGER NOT NULL
);

CREATE TABLE withheld_router_keys (
	point_id INTEGER NOT NULL,
	asn INTEGER NOT NULL,
	file_id INTEGER NOT NULL,
	not_after INTEGER NOT NULL,
	ski BLOB NOT NULL,
	public_key BLOB NOT NULL
);

CREATE TABLE withheld_vrps (
	packed BLOB NOT NULL,
	max_length INTEGER NOT NULL,
	asn INTEGER NOT NULL,
	point_id INTEGER NOT NULL,
	file_id INTEGER NOT NULL,
	prefix TEXT NOT NULL,
	not_after INTEGER NOT NULL
);

CREATE INDEX point_router_keys_by_asn ON point_router_keys (asn, ski);

CREATE INDEX withheld_by_prefix ON withheld_vrps (packed, max_length, asn);

CREATE INDEX withheld_by_asn ON withheld_router_keys (asn, ski);

CREATE INDEX withheld_by_customer ON withheld_providers (customer, provider);

CREATE INDEX runs_by_start ON runs (started_at);

CREATE INDEX changes_by_fault ON changes (cause_code, cause_uri) WHERE cause_code NOT NULL;

CREATE TABLE attempts (
	id INTEGER NOT NULL,
	first_at INTEGER NOT NULL,
	last_at INTEGER NOT NULL,
	times INTEGER NOT NULL,
	outcome TEXT NOT NULL,
	reason TEXT NOT NULL,
	setup JSON NOT NULL,
	PRIMARY KEY (id)
);

CREATE TABLE held_changes (
	run_id INTEGER NOT NULL,
	asn INTEGER NOT NULL,
	kind TEXT NOT NULL,
	ta TEXT NOT NULL,
	gained BOOLEAN NOT NULL,
	packed BLOB,
	ski BLOB,
	max_length INTEGER,
	provider INTEGER,
	prefix TEXT,
	uri TEXT,
	cause TEXT,
	cause_uri TEXT,
	cause_code TEXT
, point_id INTEGER);

CREATE TABLE watched_routes (
	packed BLOB NOT NULL,
	asn INTEGER NOT NULL,
	state TEXT NOT NULL,
	since INTEGER NOT NULL,
	checked_at INTEGER NOT NULL,
	expires INTEGER,
	cause TEXT,
	roa TEXT,
	is_listed BOOLEAN NOT NULL,
	PRIMARY KEY (packed, asn)
);

CREATE TABLE watched_vrps (
	asn INTEGER NOT NULL,
	packed BLOB NOT NULL,
	max_length INTEGER NOT NULL,
	first_seen INTEGER NOT NULL,
	gone_at INTEGER,
	PRIMARY KEY (asn, packed, max_length)
)
 WITHOUT ROWID

;

CREATE TABLE watched_links (
	uri TEXT NOT NULL,
	expires INTEGER NOT NULL,
	checked_at INTEGER NOT NULL,
	renewals JSON NOT NULL,
	PRIMARY KEY (uri)
);

CREATE TABLE fetch_hours (
	hour INTEGER NOT NULL,
	repository_id INTEGER NOT NULL,
	fetches INTEGER NOT NULL,
	failures INTEGER NOT NULL,
	total_ms INTEGER NOT NULL,
	longest_ms INTEGER NOT NULL,
	last_at_ms INTEGER NOT NULL,
	serial TEXT,
	error_code TEXT,
	error_detail TEXT,
	PRIMARY KEY (hour, repository_id)
)
 WITHOUT ROWID

;

CREATE INDEX points_of_anchors ON points (id) WHERE parent_id IS NULL;

CREATE INDEX points_with_unused_files ON points (id) WHERE invalid_files OR ignored_files;

CREATE INDEX points_by_end ON points (min(until, not_after)) WHERE usable AND dormant_since IS NULL;

CREATE INDEX findings_by_uri ON findings (uri);

CREATE INDEX findings_by_code ON findings (code);

CREATE INDEX directories_by_place ON directories (uri);

CREATE TABLE key_rolls (
	name TEXT NOT NULL,
	roll JSON NOT NULL,
	PRIMARY KEY (name)
);

CREATE TABLE point_manifests (
	point_id INTEGER NOT NULL,
	sha256 BLOB NOT NULL,
	size INTEGER NOT NULL,
	number TEXT NOT NULL,
	this_update INTEGER NOT NULL,
	location TEXT NOT NULL,
	PRIMARY KEY (point_id)
);

CREATE TABLE history_sizes (
	lineage TEXT NOT NULL,
	run_id INTEGER NOT NULL,
	size INTEGER NOT NULL,
	PRIMARY KEY (lineage, run_id)
)
 WITHOUT ROWID

;

CREATE INDEX history_sizes_by_run ON history_sizes (run_id);

CREATE TABLE history_gaps (
	directory TEXT NOT NULL,
	first_run INTEGER NOT NULL,
	last_run INTEGER NOT NULL,
	PRIMARY KEY (directory)
);

CREATE TABLE applied_exceptions (
	digest BLOB NOT NULL
);

CREATE INDEX point_vrps_by_prefix ON point_vrps (prefix, max_length, asn);

CREATE VIEW stated_vrps AS SELECT point_vrps.packed, point_vrps.max_length, point_vrps.asn, point_vrps.point_id, point_vrps.file_id, point_vrps.prefix, point_vrps.not_after, path_expiries.ta, path_expiries.expires AS path_expires, min(point_vrps.not_after, path_expiries.expires) AS expires, CAST(CASE WHEN (path_expiries.ta = 'slurm') THEN 900000000000 ELSE 900000000000 - min(point_vrps.not_after, path_expiries.expires) END AS TEXT) || path_expiries.ta AS preference
FROM point_vrps LEFT OUTER JOIN path_expiries ON path_expiries.point_id = point_vrps.point_id;

CREATE VIEW stated_router_keys AS SELECT point_router_keys.point_id, point_router_keys.asn, point_router_keys.file_id, point_router_keys.not_after, point_router_keys.ski, point_router_keys.public_key, path_expiries.ta, path_expiries.expires AS path_expires, min(point_router_keys.not_after, path_expiries.expires) AS expires, CAST(CASE WHEN (path_expiries.ta = 'slurm') THEN 900000000000 ELSE 900000000000 - min(point_router_keys.not_after, path_expiries.expires) END AS TEXT) || path_expiries.ta AS preference
FROM point_router_keys LEFT OUTER JOIN path_expiries ON path_expiries.point_id = point_router_keys.point_id;

CREATE VIEW stated_providers AS SELECT point_providers.point_id, point_providers.customer, point_providers.provider, point_providers.file_id, point_providers.not_after, path_expiries.ta, path_expiries.expires AS path_expires, min(point_providers.not_after, path_expiries.expires) AS expires, CAST(CASE WHEN (path_expiries.ta = 'slurm') THEN 900000000000 ELSE 900000000000 - min(point_providers.not_after, path_expiries.expires) END AS TEXT) || path_expiries.ta AS preference
FROM point_providers LEFT OUTER JOIN path_expiries ON path_expiries.point_id = point_providers.point_id;

CREATE VIEW vrps AS SELECT stated_vrps.asn, stated_vrps.prefix, stated_vrps.max_length, substr(min(stated_vrps.preference), 13) AS ta, max(stated_vrps.expires) AS expires
FROM stated_vrps
WHERE stated_vrps.expires >= (SELECT CASE WHEN (CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END <= runs.whole_until) THEN CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END END AS anon_1
FROM runs ORDER BY runs.id DESC
 LIMIT 1 OFFSET 0) GROUP BY stated_vrps.prefix, stated_vrps.max_length, stated_vrps.asn;

CREATE VIEW vrp_sources AS SELECT stated_vrps.asn, stated_vrps.prefix, stated_vrps.max_length, stated_vrps.ta, max(stated_vrps.expires) AS expires, (SELECT directories.uri || files.name AS anon_1
FROM directories, files
WHERE files.id = stated_vrps.file_id AND directories.id = files.directory_id) AS uri, CASE WHEN (length(hex(substr(stated_vrps.packed, 2, length(stated_vrps.packed) - 2))) = 8) THEN '4:' ELSE '6:' END || hex(substr(stated_vrps.packed, 2, length(stated_vrps.packed) - 2)) AS first_address, CASE WHEN (length(hex(substr(stated_vrps.packed, 2, length(stated_vrps.packed) - 2))) = 8) THEN '4:' ELSE '6:' END || substr(substr(hex(substr(stated_vrps.packed, 2, length(stated_vrps.packed) - 2)), 1, CAST(substr(stated_vrps.prefix, instr(stated_vrps.prefix, '/') + 1) AS INTEGER) >> 2) || substr('0123456789ABCDEF', instr('0123456789ABCDEF', substr(hex(substr(stated_vrps.packed, 2, length(stated_vrps.packed) - 2)), (CAST(substr(stated_vrps.prefix, instr(stated_vrps.prefix, '/') + 1) AS INTEGER) >> 2) + 1, 1)) + (15 >> CAST(substr(stated_vrps.prefix, instr(stated_vrps.prefix, '/') + 1) AS INTEGER) % 4), 1) || 'FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF', 1, length(hex(substr(stated_vrps.packed, 2, length(stated_vrps.packed) - 2)))) AS last_address
FROM stated_vrps
WHERE stated_vrps.expires >= (SELECT CASE WHEN (CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END <= runs.whole_until) THEN CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END END AS anon_2
FROM runs ORDER BY runs.id DESC
 LIMIT 1 OFFSET 0) GROUP BY stated_vrps.prefix, stated_vrps.max_length, stated_vrps.asn, stated_vrps.ta, stated_vrps.file_id;

CREATE VIEW router_keys AS SELECT stated_router_keys.asn, hex(stated_router_keys.ski) AS ski, stated_router_keys.public_key, substr(min(stated_router_keys.preference), 13) AS ta, max(stated_router_keys.expires) AS expires
FROM stated_router_keys
WHERE stated_router_keys.expires >= (SELECT CASE WHEN (CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END <= runs.whole_until) THEN CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END END AS anon_1
FROM runs ORDER BY runs.id DESC
 LIMIT 1 OFFSET 0) GROUP BY stated_router_keys.asn, stated_router_keys.ski, stated_router_keys.public_key;

CREATE VIEW aspas AS WITH listed AS
(SELECT stated_providers.customer AS customer, stated_providers.provider AS provider, max(stated_providers.expires) AS expires
FROM stated_providers
WHERE stated_providers.expires >= (SELECT CASE WHEN (CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END <= runs.whole_until) THEN CASE WHEN runs.fixed_time THEN runs.validated_at ELSE CAST(strftime('%s', 'now') AS INTEGER) END END AS anon_1
FROM runs ORDER BY runs.id DESC
 LIMIT 1 OFFSET 0) GROUP BY stated_providers.customer, stated_providers.provider)
 SELECT kept.customer AS customer_asid, json_group_array(kept.provider) AS providers, min(kept.expires) AS expires
FROM (SELECT listed.customer AS customer, listed.provider AS provider, listed.expires AS expires
FROM listed
WHERE listed.provider != 0 OR (listed.customer NOT IN (SELECT listed.customer
FROM listed
WHERE listed.provider > 0)) ORDER BY listed.customer, listed.provider) AS kept GROUP BY kept.customer
HAVING min(kept.provider) >= 0 AND count(*) <= (SELECT runs.most_providers
FROM runs ORDER BY runs.id DESC
 LIMIT 1 OFFSET 0);

CREATE VIEW warnings AS SELECT findings.code, findings.letter, findings.severity, findings.uri, findings.publication_point, findings.repository, findings.files AS files, findings.action, findings.message, findings.found, findings.expected, findings.reference, min(findings.first_seen) AS first_seen
FROM findings GROUP BY findings.uri, findings.code, findings.letter, findings.severity, findings.publication_point, findings.repository, findings.files, findings.action, findings.message, findings.found, findings.expected, findings.reference;

CREATE VIEW objects AS SELECT judged.uri, CASE WHEN (rtrim(judged.uri, replace(replace(judged.uri, '.', ''), '/', '')) LIKE '%.') THEN substr(judged.uri, length(rtrim(judged.uri, replace(replace(judged.uri, '.', ''), '/', ''))) + 1) ELSE '' END AS type, CASE max(judged.rank) WHEN 0 THEN 'ignored' WHEN 1 THEN 'invalid' WHEN 2 THEN 'valid' END AS status
FROM (SELECT points.directory || file_statuses.name AS uri, CASE file_statuses.status WHEN 'ignored' THEN 0 WHEN 'invalid' THEN 1 WHEN 'valid' THEN 2 END AS rank
FROM file_statuses JOIN points ON points.id = file_statuses.point_id UNION ALL SELECT points.name AS name, 2 AS anon_1
FROM points
WHERE points.parent_id IS NULL AND points.dormant_since IS NULL) AS judged GROUP BY judged.uri;

CREATE VIEW history AS SELECT runs.id AS run, runs.published_at AS validated_at, runs.seconds, json_extract(runs.counts, '$[0]') AS vrps, runs.vrps_gained, runs.vrps_lost, json_extract(runs.counts, '$[1]') AS router_keys, json_extract(runs.counts, '$[2]') AS aspas, json_extract(runs.counts, '$[3]') AS errors, json_extract(runs.counts, '$[4]') AS warnings, json_extract(runs.counts, '$[5]') AS notices
FROM runs;

CREATE VIEW payload_changes AS SELECT changes.run_id AS run, CASE WHEN changes.gained THEN 'gained' ELSE 'lost' END AS change, changes.kind AS type, changes.asn, changes.prefix, changes.max_length, nullif(hex(changes.ski), '') AS ski, changes.provider, nullif(changes.ta, '') AS ta, changes.uri, runs.published_at AS time, changes.cause, changes.cause_code, changes.cause_uri
FROM changes JOIN runs ON runs.id = changes.run_id;

INSERT INTO alembic_version VALUES ('0014');
