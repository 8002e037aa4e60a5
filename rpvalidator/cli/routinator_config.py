"""What becomes of each key of Routinator's configuration file."""

from collections.abc import Collection
from pathlib import Path

from rpvalidator.model.errors import InputError

_ALWAYS_ON = "no counterpart. Always on"
_NO_HTTPS = "no counterpart. Put a reverse proxy in front"
_STANDARD_ERROR = "no counterpart. The log goes to standard error"
_FOREGROUND = "no counterpart. `serve` stays in the foreground. Set this in the systemd unit"
_NO_SOCKET_ACTIVATION = "no counterpart. `serve` opens its own sockets"
_NO_LENGTH_LIMIT = "no counterpart. No VRP is left out for its length"
_ONE_TIMEOUT = (
    "use `limits.repository_seconds`. One limit for a whole fetch, by RRDP or rsync. It cannot be 0"
)

# The keys that Routinator 0.15 reads. Its manual spells `systemd-listen` as `listen-systemd`.
ADVICE = {
    "repository-dir": "use `data-dir`. Name a new directory",
    "no-rir-tals": "use `tal`. Naming any TAL turns the five RIRs' TALs off",
    "tals": "use `tal`. It takes files, not names, and replaces the five RIRs' TALs",
    "extra-tals-dir": "use `tal`. It replaces the five RIRs' TALs, so name those too",
    "tal-dir": "use `tal`",
    "tal-labels": "no counterpart. A trust anchor is named after its file",
    "exceptions": "use `slurm`",
    "strict": "keep it. The faults that it rejects are not the same",
    "stale": (
        "use `manifest-policy`. "
        'For "reject", write "rfc9286". Our "warn" also uses points with other manifest faults'
    ),
    "unsafe-vrps": 'no counterpart. Such VRPs are kept, as with "accept"',
    "unknown-objects": "no counterpart. Such objects are ignored, and their CA is kept",
    "limit-v4-len": _NO_LENGTH_LIMIT,
    "limit-v6-len": _NO_LENGTH_LIMIT,
    "allow-dubious-hosts": "keep it. Here, dubious means a loopback, private or link-local address",
    "disable-rsync": "use `no-rsync`",
    "rsync-command": "no counterpart. rsync is looked for in `PATH`",
    "rsync-args": "no counterpart",
    "rsync-timeout": _ONE_TIMEOUT,
    "disable-rrdp": "use `no-rrdp`",
    "rrdp-fallback": 'no counterpart. The fallback is always like "stale"',
    "rrdp-fallback-time": "use `rsync-fallback`",
    "rrdp-max-delta-count": "use `limits.deltas`",
    "rrdp-max-delta-list-len": "no counterpart. `limits.notification_bytes` bounds the list",
    "rrdp-timeout": _ONE_TIMEOUT,
    "rrdp-read-timeout": "use `limits.silence_seconds`. It cannot be 0",
    "rrdp-connect-timeout": "use `limits.connect_seconds`",
    "rrdp-tcp-keepalive": "no counterpart",
    "rrdp-local-addr": "no counterpart",
    "rrdp-root-certs": "use `ca-bundle`. One file, which replaces the usual CAs",
    "rrdp-proxies": "no counterpart. Set the variable `https_proxy`. SOCKS is refused",
    "max-object-size": "use `limits.object_bytes`. It cannot be 0",
    "max-ca-depth": "use `limits.depth`",
    "enable-bgpsec": _ALWAYS_ON,
    "enable-aspa": "no counterpart. Always on. `rtr-max-version = 1` keeps ASPAs from routers",
    "dirty": "no counterpart. Unused data is removed after seven days",
    "validation-threads": "use `jobs`. They are processes",
    "refresh": (
        "use `interval`. The pause between polls of each repository. Routers are told `rtr-refresh`"
    ),
    "min-refresh": "no counterpart. A payload is withdrawn when it expires",
    "retry": "use `rtr-retry`",
    "expire": "use `rtr-expire`",
    "history-size": "no counterpart. `keep-history` is for `diff`, not for routers",
    "rtr-listen": (
        "use `rtr`. "
        "The default is 127.0.0.1:3323. [::]:3323 is IPv6 only, so add 0.0.0.0:3323 for IPv4"
    ),
    "rtr-tls-listen": "use `rtr-tls`",
    "rtr-tls-key": "use `tls-key`",
    "rtr-tls-cert": "use `tls-cert`",
    "rtr-tcp-keepalive": "no counterpart",
    "rtr-client-metrics": _ALWAYS_ON,
    "http-listen": "use `http`. The default is 127.0.0.1:8323",
    "http-tls-listen": _NO_HTTPS,
    "http-tls-key": _NO_HTTPS,
    "http-tls-cert": _NO_HTTPS,
    "systemd-listen": _NO_SOCKET_ACTIVATION,
    "listen-systemd": _NO_SOCKET_ACTIVATION,
    "log-level": "use `verbose`. It is true or false. For less, set `quiet`",
    "log-repository-issues": "use `verbose`. It logs fetches. `warnings` lists the rest",
    "log": _STANDARD_ERROR,
    "log-file": _STANDARD_ERROR,
    "syslog-facility": _STANDARD_ERROR,
    "pid-file": "no counterpart. `serve` stays in the foreground",
    "working-dir": _FOREGROUND,
    "chroot": _FOREGROUND,
    "user": _FOREGROUND,
    "group": _FOREGROUND,
}


def refuse_routinators_keys(path: Path, keys: Collection[str], ours: Collection[str]) -> None:
    """If any key is only Routinator's, raise an error with a note for each of the `keys`.

    A key that both programs have is no sign of whose file it is, but it gets its note too.
    """
    if not any(key in ADVICE and key not in ours for key in keys):
        return
    error = InputError(
        f"{path} has keys of Routinator's; change them as follows "
        '(see "Coming from another validator" in the manual)'
    )
    for key in keys:
        otherwise = "keep it" if key.replace("_", "-") in ours else "neither program has this key"
        error.add_note(f"{key}: {ADVICE.get(key, otherwise)}")
    raise error
