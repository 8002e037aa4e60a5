"""Registries and holders that sign, roll keys and move, and publishers that do their worst."""

from functools import cache
from itertools import count, cycle, islice

from benchmarks.keypool import keys_from
from rpvalidator.lab.authority import Practice, trust_anchor
from rpvalidator.lab.repository import Repository
from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.model.limits import Limits
from rpvalidator.model.times import DAY, HOUR
from tests.simulation.network import Server
from tests.support.lab import EVERYTHING

LIMITS = Limits(repositories=20, objects=400, payloads=300, point_payloads=200, paths=3)
POLL = 5 * HOUR
COVERING_ASN = 9000
BOMB = "bomb"  # the name of a CA whose point goes beyond its budget

_MANIFEST_LIFE = 40 * HOUR
_STAGING = 2.5 * POLL  # RFC 6489 2: the new instance is published well before the old one goes

# Keys break ties between CAs, so a seed repeats only if they are fixed. These primes are no secret.
_PRIMES = [
    (3 << 1022) + offset
    for offsets in (
        (1037, 1697, 1937, 2087, 2197, 3031, 3727, 5111, 5209),
        (8329, 8401, 9661, 10421, 10519, 11789, 12409, 13717, 14027),
    )
    for offset in offsets
]


@cache
def _keys():
    return list(islice(keys_from(_PRIMES), 150))


class Holder:
    """A well-behaved CA, of which there are two instances while it rolls its key or moves."""

    def __init__(self, world, parent, server):
        self.world, self.parent, self.server = world, parent, server
        self.asn = next(world.asns)
        self.announced = f"10.{self.asn}.255.0/24"  # its ROA is never revoked
        self.children, self.instances, self.prefixes = [], [], {self.announced}
        self.history = [(0, frozenset())]  # since when it has had which prefixes
        self.servers = {server}
        world.holders.append(self)
        if parent:
            parent.children.append(self)

    @property
    def ca(self):
        return self.instances[-1]

    def lineage(self):
        return [self, *(self.parent.lineage() if self.parent else ())]

    def begin(self):
        """Start an instance, with all that the holder has."""
        world, name = self.world, f"ca{self.asn}-{next(self.world.names)}"
        with world.signing(for_a_ca=True):
            if self.parent:
                ca = self.parent.ca.ca(name, repository=self.server.repository)
            else:
                ca = trust_anchor(name, world.practice, self.server.repository, *EVERYTHING)
        self.instances.append(ca)
        for prefix in self.prefixes:
            ca.roa(self.asn, prefix, file=_roa_file(prefix))
        for child in self.children:
            for instance in child.instances:
                ca.certify(instance)
        self.publish()
        if self.parent:
            for other in self.parent.instances[:-1]:
                other.certify(ca)
            self.parent.publish()

    def publish(self):
        life = 60 * DAY if self.parent is None else _MANIFEST_LIFE
        with self.world.signing(life):
            for ca in self.instances:
                ca.publish()
        self.renewed = self.world.timeline.now
        if self.prefixes != self.history[-1][1]:
            self.history.append((self.renewed, frozenset(self.prefixes)))

    def keep_renewing(self):
        pause = self.world.chance.uniform(0.4, 0.5) * _MANIFEST_LIFE
        if self.world.timeline.now >= self.renewed + 0.4 * _MANIFEST_LIFE:
            self.publish()
        self.world.timeline.at(self.renewed + pause, self.keep_renewing)

    def change(self):
        """Issue a ROA, renew one or revoke one."""
        prefix = f"10.{self.asn}.{self.world.chance.randrange(3)}.0/24"
        revoke = prefix in self.prefixes and self.world.chance.random() < 0.6
        with self.world.signing():
            for ca in self.instances:
                if revoke:
                    ca.withdraw(_roa_file(prefix))
                else:
                    ca.roa(self.asn, prefix, file=_roa_file(prefix))
        (self.prefixes.remove if revoke else self.prefixes.add)(prefix)
        self.publish()

    def roll_key(self, new_server=None):
        if len(self.instances) == 1:
            self.server = new_server or self.server
            self.servers.add(self.server)
            self.begin()
            self.world.timeline.after(_STAGING, self._retire)

    def _retire(self):
        old = self.instances.pop(0)
        with self.world.signing():
            for ca in self.parent.instances:
                ca.withdraw(f"{old.name}.cer")
        self.parent.publish()

    def states_since(self, instant):
        earlier = [prefixes for since, prefixes in self.history if since <= instant]
        return {earlier[-1], *(prefixes for since, prefixes in self.history if since > instant)}


def _roa_file(prefix):
    return prefix.replace(".", "-").replace("/", "-") + ".roa"


class World:
    def __init__(self, timeline, network, chance, root, days, *, is_honest=False):
        self.timeline, self.network, self.chance, self._root = timeline, network, chance, root
        self.asns, self.names, self.holders = count(1), count(), []
        self._rrdp = 1 if is_honest else 0.9  # the share of servers that offer it
        self._end = timeline.now + days * DAY
        self._ca_keys, self._ee_keys = iter(_keys()[8:]), cycle(_keys()[:8])
        self.practice = Practice(0, self._ee_keys.__next__)

        timeline.now -= 20 * DAY  # an anchor's manifest is weeks old
        self.anchors = [self._holder(None) for _ in range(3)]
        with self.signing():  # so each route is invalid as soon as its own VRP is missing
            self.anchors[0].ca.roa(COVERING_ASN, "10.0.0.0/8")
        self.anchors[0].publish()
        timeline.now += 20 * DAY - 12 * HOUR
        registries = [self._holder(anchor, anchor.server) for anchor in self.anchors]
        self.national = self._holder(registries[0])
        parents = [self.national] * 4 + [registries[0]] * 2 + registries[1:] * 7
        self.members = [self._holder(parent) for parent in parents]
        self.members += [self._holder(each, each.server) for each in (self.national, *registries)]
        for holder in chance.sample(self.members, len(self.members)):
            timeline.now += 11 * HOUR / len(self.members)
            holder.change()
        for holder in self.holders[len(self.anchors) :]:
            holder.keep_renewing()
        timeline.now += HOUR
        self._plan_honest_life(registries)
        if not is_honest:
            self._plan_server_trouble(self.members[6:12])
            self._plan_the_worst([self.national, registries[0], registries[1]])

    def signing(self, manifest_life=_MANIFEST_LIFE, for_a_ca=False):
        return _Signing(self, manifest_life, self._ca_keys if for_a_ca else self._ee_keys)

    def _server(self):
        server = Server(
            f"host{next(self.names)}", self._root, rrdp=self.chance.random() < self._rrdp
        )
        server.on_request = lambda: self._sign_during_a_download(server)
        self.network.servers[server.host] = server
        return server

    def _holder(self, parent, server=None):
        holder = Holder(self, parent, server or self._server())
        holder.begin()
        return holder

    def _some_time(self, action, times=1):
        for _ in range(times):
            self.timeline.at(self.chance.uniform(self.timeline.now, self._end), action)

    def _sign_during_a_download(self, server):
        if self.chance.random() < 0.02:
            for holder in self.members:
                if holder.server is server:
                    holder.change()

    def _plan_honest_life(self, registries):
        choice = self.chance.choice
        self._some_time(lambda: choice(self.members).change(), 14)
        self._some_time(lambda: choice(self.members).roll_key())
        self._some_time(lambda: choice(self.members[12:]).roll_key(self._server()))
        self._some_time(lambda: self._holder(choice(registries[1:])).keep_renewing())
        if self.chance.random() < 0.3:
            self._some_time(self.national.roll_key)

    def _plan_server_trouble(self, holders):
        def set_mood(server, mood):
            return lambda: setattr(server, "mood", mood)

        moods = ["rsync only", "lagging", "dripping", "silent", "gone", "gone"]
        for holder, mood in zip(holders, moods, strict=True):
            server = holder.server
            start = self.timeline.now + self.chance.uniform(1, 12) * HOUR
            self.timeline.at(start, set_mood(server, mood))
            server.is_troubled = True
            if mood != "rsync only":
                server.is_reliable = False
                self.timeline.at(
                    start + self.chance.uniform(1, 36) * HOUR, set_mood(server, "well")
                )

    def _plan_the_worst(self, parents):
        deeds = [_silence, _flood_objects, _flood_payloads, _bomb, _impossible_names, _mischief]
        for deed in deeds:
            if self.chance.random() < 0.5:
                parent = self.chance.choice(parents)
                start = self.timeline.now + self.chance.uniform(-0.1, 1) * DAY
                self.timeline.at(start, lambda deed=deed, parent=parent: self._do(deed, parent))

    def _do(self, deed, parent):
        rogue = self.rogue_ca(parent.ca, f"a-rogue{next(self.names)}")
        with self.signing(30 * DAY):
            deed(self, rogue)
            rogue.publish_changes()
        parent.publish()

    def rogue_ca(self, parent, name, **options):
        with self.signing(for_a_ca=True):
            return parent.ca(name, **options)


class _Signing:
    """Sets the lab's time, keys and manifest life for a block."""

    def __init__(self, world, manifest_life, keys):
        self._practice, self._now = world.practice, int(world.timeline.now)
        self._terms = manifest_life, keys.__next__

    def __enter__(self):
        practice = self._practice
        self._before = practice.manifest_life, practice.new_key
        practice.now, (practice.manifest_life, practice.new_key) = self._now, self._terms

    def __exit__(self, *exception):
        self._practice.manifest_life, self._practice.new_key = self._before


ROGUE_ASN = 9999


def _silence(world, rogue):
    """Name more silent repositories than the limit allows, and then a stranger's."""
    for number in range(LIMITS.repositories - 4):
        host = f"{rogue.name}-{number}.test"
        nowhere = Repository(f"rsync://{host}/repo/", f"https://{host}/")
        world.rogue_ca(rogue, f"{rogue.name}-{number}", repository=nowhere).changed = False
    stranger = world.chance.choice(world.members).server.repository
    world.rogue_ca(rogue, f"{rogue.name}-stranger", repository=stranger).changed = False


def _flood_objects(world, rogue):
    """One directory, named by one CA after another."""
    first = world.rogue_ca(rogue, f"{rogue.name}-0")
    first.products.update({f"{number}.bin": b"" for number in range(60)})
    for number in range(1, 8):
        world.rogue_ca(rogue, f"{rogue.name}-{number}", directory=first.directory).changed = False


def _flood_payloads(world, rogue):
    for number in range(3):
        ca = world.rogue_ca(rogue, f"{rogue.name}-{number}")
        ca.aspa(ROGUE_ASN + number, *range(1, world.chance.choice((95, 99, 199, 201))))
        ca.aspa(ROGUE_ASN, 1)


def _bomb(world, rogue):
    bomb = world.rogue_ca(rogue, BOMB)
    bomb.roa(ROGUE_ASN, "11.0.0.0/8")

    def renew():
        with world.signing():
            bomb.publish()

    world._some_time(renew, 2)


def _impossible_names(world, rogue):
    server = world._server()
    world.rogue_ca(rogue, f"{rogue.name}-0", repository=server.repository)
    server.mood = "impossible names"


def _mischief(world, rogue):
    """Certify others' keys, double the paths, misdate, and earn each warning."""
    rogue.roa(ROGUE_ASN, "11.0.0.0/8", not_after=world.practice.now + 9 * HOUR)
    rogue.certify(world.chance.choice(world.members).ca, "11.0.0.0/8")
    ca = rogue
    for number in range(3):
        parent, ca = ca, world.rogue_ca(ca, f"{rogue.name}-{number}")
        parent.certify(ca, file="twin.cer")
    ca.roa(ROGUE_ASN, "12.0.0.0/8")

    def misbehave():
        with world.signing(world.chance.choice((60, HOUR, DAY))):
            world.practice.now += world.chance.choice((0, 0, HOUR, -DAY))
            publish_with_warning(ca, world.chance.choice("ACDEFG"))

    world._some_time(misbehave, 3)
