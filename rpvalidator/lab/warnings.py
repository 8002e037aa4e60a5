"""Publishing a point so that it causes one of the warnings A to G."""

from rpvalidator.lab.authority import Authority

LETTERS = {
    "A": "its manifest disappears",
    "B": "it has never published a manifest",
    "C": "a file differs from its hash on the manifest",
    "D": "a file on the manifest disappears",
    "E": "its manifest's EE certificate expires early",
    "F": "it revokes its own manifest's EE certificate",
    "G": "it lets its manifest lapse",
}


def publish_with_warning(authority: Authority, letter: str) -> None:
    """A and B differ only in whether the validator has seen an earlier manifest.

    C and D damage the CA's newest object. E and G appear two seconds after the lab's `now`.
    """
    files, directory = authority.repository.files, authority.directory
    soon = authority.practice.now + 1
    match letter:
        case "A" | "B":
            authority.publish()
            del files[directory + authority.manifest_name]
        case "C":
            authority.publish()
            files[directory + list(authority.products)[-1]] += b"\0"
        case "D":
            authority.publish()
            del files[directory + list(authority.products)[-1]]
        case "E":
            authority.publish(not_after=soon)
        case "F":
            authority.publish(revoke_own_manifest=True)
        case "G":
            authority.publish(next_update=soon)
        case _:
            raise ValueError(f"there is no warning {letter!r}")
