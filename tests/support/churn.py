"""What a publisher does to make a validator store much, and how to see what is stored."""

from contextlib import closing

from rpvalidator.lab.authority import Authority
from rpvalidator.store.connection import DATABASE_NAME, connect


def count(lab, source, what="count(*)"):
    with closing(connect(lab.data_dir / DATABASE_NAME)) as connection:
        return connection.execute(f"SELECT {what} FROM {source}").fetchone()[0]


def prefixes(number):
    return [f"11.{each // 256}.{each % 256}.0/24" for each in range(number)]


def name_directory(issuer, directory, certificates):
    """For CAs that publish nothing."""
    for number in range(certificates):
        issuer.ca(f"c{number}", directory=directory).changed = False


def replace_children(issuer, number, poll, publish=False):
    """The children share one key, which saves making thousands."""
    key = issuer.children[0].key if issuer.children else issuer.practice.new_key()
    files, gone = issuer.repository.files, tuple(each.directory for each in issuer.children)
    for location in [each for each in files if each.startswith(gone)]:
        del files[location]
    issuer.products.clear()
    issuer.serials.clear()
    issuer.children = []
    for name in (f"{issuer.name}-{poll}-{each}" for each in range(number)):
        directory = f"{issuer.repository.module}{name}/"
        child = Authority(name, issuer.practice, issuer.repository, key, directory, changed=publish)
        child.certificate_uri = issuer.directory + issuer.certify(child)
        issuer.children.append(child)
