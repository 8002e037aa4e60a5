from rpvalidator.model.limits import Limits
from rpvalidator.objects.tal import Tal
from rpvalidator.store.cache.cleaning import GRACE, forget_unused
from rpvalidator.store.cache.writer import CacheWriter, HeldAnchor
from rpvalidator.store.database import Database


def test_a_certificate_that_cleaning_removed_is_stored_again(tmp_path):
    """As when a server sees a successor key withdrawn, and announced again weeks later."""
    tal, anchor = Tal("next", (), b"key"), HeldAnchor("rsync://host/module/next.cer", b"content")
    with Database(tmp_path / "rpki.sqlite") as database:
        cache = CacheWriter(database, Limits(), lambda: 0)
        cache.hold_anchor(tal, anchor)
        with database.transaction() as connection:
            forget_unused(connection, [], [], GRACE + 1)
        cache.forget_abandoned(database.reader)
        cache.hold_anchor(tal, anchor)
        assert CacheWriter(database, Limits(), lambda: 0).held_anchor(tal) == anchor
