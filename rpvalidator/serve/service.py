"""Starts the listeners and the child that syncs, handles signals, and stops the server."""

import asyncio
import resource
import signal
import socket
import sys
import time
from contextlib import ExitStack

from rpvalidator.listening import Endpoint, listen, log
from rpvalidator.model.errors import Error
from rpvalidator.monitoring import systemd
from rpvalidator.rtr.follower import Follower
from rpvalidator.rtr.listener import Routers
from rpvalidator.serve.notifier import notifying
from rpvalidator.serve.settings import ServeSettings
from rpvalidator.serve.supervisor import SyncProcess
from rpvalidator.sync.processes import share_one_heap
from rpvalidator.web.app import MOST_CONNECTIONS, HttpServer
from rpvalidator.web.running_server import RunningServer

_SPARE_FILES = 512


def serve(settings: ServeSettings) -> None:
    """Serve until SIGTERM or SIGINT."""
    _allow_open_files(settings.routers.most_connections + MOST_CONNECTIONS + _SPARE_FILES)
    sys.setswitchinterval(0.001)  # how long a thread that renders an answer can hold up RTR
    share_one_heap()
    asyncio.run(_serve(settings))


async def _serve(settings: ServeSettings) -> None:
    sync_process = None if settings.sync_arguments is None else SyncProcess(settings)
    state = RunningServer(
        settings.data_dir, Follower(settings.data_dir), Routers(settings.routers), sync_process
    )
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGHUP, _reload, state)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    with ExitStack() as stack:
        plain = _listen(stack, settings.rtr, "--rtr", "RTR on %s")
        secure = _listen(stack, settings.rtr_tls, "--rtr-tls", "RTR over TLS on %s")
        web = _listen(stack, settings.http, "--http", "HTTP on http://%s/")

        # Load the result before accepting. A router that gets No Data waits minutes to retry.
        await asyncio.to_thread(state.follower.look, time.time())
        if state.follower.cache_version:
            state.routers.offer(state.follower.cache_version)
        else:
            log.info("routers get No Data until a sync publishes in %s", settings.data_dir)

        http = HttpServer(state)
        stack.enter_context(notifying(state, settings.receivers))
        async with asyncio.TaskGroup() as group:
            group.create_task(http.serve(web))
            work = [state.follower.follow(state.routers.offer)]
            work += [_keep_watchdog(state.follower)]
            work += [sync_process.run()] if sync_process else []
            work += [state.routers.accept_from(each, secure=False) for each in plain]
            work += [state.routers.accept_from(each, secure=True) for each in secure]
            tasks = [group.create_task(each) for each in work]
            systemd.notify("READY=1")  # with or without a result: a first sync can take an hour
            await stop.wait()
            systemd.notify("STOPPING=1")
            log.info("stopping")
            http.should_exit = True
            for task in tasks:
                task.cancel()
            await state.routers.close()


def _listen(
    sockets: ExitStack, endpoints: tuple[Endpoint, ...], option: str, announcement: str
) -> list[socket.socket]:
    listeners = [sockets.enter_context(listen(each, option)) for each in dict.fromkeys(endpoints)]
    for listener in listeners:
        bound = Endpoint(*listener.getsockname()[:2])
        note = f" (IPv6 only; IPv4 needs {option} 0.0.0.0:{bound.port})" * (bound.host == "::")
        log.info(announcement + note, bound)
    return listeners


async def _keep_watchdog(follower: Follower) -> None:
    """A beat needs both the loop that answers routers, and the thread that updates their table."""
    seconds, looked_at = systemd.watchdog_seconds(), None
    while seconds:
        if looked_at != (looked_at := follower.looked_at):
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(seconds / 4)


def _reload(state: RunningServer) -> None:
    log.info("reloading")
    try:
        state.routers.reload_tls()
    except Error as error:
        log.error("%s; the TLS files loaded before stay in use", error)
    if state.sync_process:
        state.sync_process.sync_now()


def _allow_open_files(needed: int) -> None:
    """Connections must never use up the descriptors that reading a result needs."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        log.warning(
            "a flood could use up the %d open files allowed; raise `ulimit -n` to %d, "
            "or lower --rtr-max-connections",
            soft,
            needed,
        )
