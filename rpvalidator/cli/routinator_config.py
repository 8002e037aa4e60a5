"""Our name for each key of Routinator's configuration file."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from rpvalidator.model.errors import InputError


class Counterpart(NamedTuple):
    key: str | None  # None if we have no such setting
    note: str = ""


_ALWAYS_ON = Counterpart(None, "Always on")
_NO_HTTPS = Counterpart(None, "Put a reverse proxy in front")
_STANDARD_ERROR = Counterpart(None, "The log goes to standard error")
_FOREGROUND = Counterpart(None, "`serve` stays in the foreground. Set this in the systemd unit")
_NO_SOCKET_ACTIVATION = Counterpart(None, "`serve` opens its own sockets")
_NO_LENGTH_LIMIT = Counterpart(None, "No VRP is left out for its length")
_ONE_TIMEOUT = Counterpart(
    "limits.repository_seconds", "One limit for a whole fetch, by RRDP or rsync. It cannot be 0"
)

# The keys that Routinator 0.15 reads. Its manual spells `systemd-listen` as `listen-systemd`.
COUNTERPARTS = {
    "repository-dir": Counterpart("data-dir", "Name a new directory"),
    "no-rir-tals": Counterpart("tal", "Naming any TAL turns the five RIRs' TALs off"),
    "tals": Counterpart("tal", "It takes files, not names, and replaces the five RIRs' TALs"),
    "extra-tals-dir": Counterpart("tal", "It replaces the five RIRs' TALs, so name those too"),
    "tal-dir": Counterpart("tal"),
    "tal-labels": Counterpart(None, "A trust anchor is named after its file"),
    "exceptions": Counterpart("slurm"),
    "strict": Counterpart("strict", "The faults that it rejects are not the same"),
    "stale": Counterpart(
        "manifest-policy",
        'For "reject", write "rfc9286". Our "warn" also uses points with other manifest faults',
    ),
    "unsafe-vrps": Counterpart(None, 'Such VRPs are kept, as with "accept"'),
    "unknown-objects": Counterpart(None, "Such objects are ignored, and their CA is kept"),
    "limit-v4-len": _NO_LENGTH_LIMIT,
    "limit-v6-len": _NO_LENGTH_LIMIT,
    "allow-dubious-hosts": Counterpart(
        "allow-dubious-hosts", "Here, dubious means a loopback, private or link-local address"
    ),
    "disable-rsync": Counterpart("no-rsync"),
    "rsync-command": Counterpart(None, "rsync is looked for in `PATH`"),
    "rsync-args": Counterpart(None),
    "rsync-timeout": _ONE_TIMEOUT,
    "disable-rrdp": Counterpart("no-rrdp"),
    "rrdp-fallback": Counterpart(None, 'The fallback is always like "stale"'),
    "rrdp-fallback-time": Counterpart("rsync-fallback"),
    "rrdp-max-delta-count": Counterpart("limits.deltas"),
    "rrdp-max-delta-list-len": Counterpart(None, "`limits.notification_bytes` bounds the list"),
    "rrdp-timeout": _ONE_TIMEOUT,
    "rrdp-read-timeout": Counterpart("limits.silence_seconds", "It cannot be 0"),
    "rrdp-connect-timeout": Counterpart("limits.connect_seconds"),
    "rrdp-tcp-keepalive": Counterpart(None),
    "rrdp-local-addr": Counterpart(None),
    "rrdp-root-certs": Counterpart("ca-bundle", "One file, which replaces the usual CAs"),
    "rrdp-proxies": Counterpart(None, "Set the variable `https_proxy`. SOCKS is refused"),
    "max-object-size": Counterpart("limits.object_bytes", "It cannot be 0"),
    "max-ca-depth": Counterpart("limits.depth"),
    "enable-bgpsec": _ALWAYS_ON,
    "enable-aspa": Counterpart(None, "Always on. `rtr-max-version = 1` keeps ASPAs from routers"),
    "dirty": Counterpart(None, "Unused data is removed after seven days"),
    "validation-threads": Counterpart("jobs", "They are processes"),
    "refresh": Counterpart(
        "interval", "The pause between polls of each repository. Routers are told `rtr-refresh`"
    ),
    "min-refresh": Counterpart(None, "A payload is withdrawn when it expires"),
    "retry": Counterpart("rtr-retry"),
    "expire": Counterpart("rtr-expire"),
    "history-size": Counterpart(None, "`keep-history` is for `diff`, not for routers"),
    "rtr-listen": Counterpart(
        "rtr",
        "The default is 127.0.0.1:3323. [::]:3323 is IPv6 only, so add 0.0.0.0:3323 for IPv4",
    ),
    "rtr-tls-listen": Counterpart("rtr-tls"),
    "rtr-tls-key": Counterpart("tls-key"),
    "rtr-tls-cert": Counterpart("tls-cert"),
    "rtr-tcp-keepalive": Counterpart(None),
    "rtr-client-metrics": _ALWAYS_ON,
    "http-listen": Counterpart("http", "The default is 127.0.0.1:8323"),
    "http-tls-listen": _NO_HTTPS,
    "http-tls-key": _NO_HTTPS,
    "http-tls-cert": _NO_HTTPS,
    "systemd-listen": _NO_SOCKET_ACTIVATION,
    "listen-systemd": _NO_SOCKET_ACTIVATION,
    "log-level": Counterpart("verbose", "It is true or false. For less, set `quiet`"),
    "log-repository-issues": Counterpart("verbose", "It logs fetches. `warnings` lists the rest"),
    "log": _STANDARD_ERROR,
    "log-file": _STANDARD_ERROR,
    "syslog-facility": _STANDARD_ERROR,
    "pid-file": Counterpart(None, "`serve` stays in the foreground"),
    "working-dir": _FOREGROUND,
    "chroot": _FOREGROUND,
    "user": _FOREGROUND,
    "group": _FOREGROUND,
}


def refuse_routinators_keys(path: Path, keys: Collection[str], ours: Collection[str]) -> None:
    """If any key is only Routinator's, raise an error with a note for each of the `keys`.

    A key that both programs have is no sign of whose file it is, but it gets its note too.
    """
    if not any(key in COUNTERPARTS and key not in ours for key in keys):
        return
    error = InputError(
        f"{path} has keys of Routinator's; change them as follows "
        '(see "Coming from another validator" in the manual)'
    )
    for key in keys:
        error.add_note(f"{key}: {_advice(key, ours)}")
    raise error


def _advice(key: str, ours: Collection[str]) -> str:
    if key not in COUNTERPARTS:
        return "keep it" if key.replace("_", "-") in ours else "neither program has this key"
    name, note = COUNTERPARTS[key]
    action = "no counterpart" if name is None else "keep it" if name == key else f"use `{name}`"
    return f"{action}. {note}" if note else action
