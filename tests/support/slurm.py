import json


def slurm_file(path, filtered, asserted, asn=1):
    filters = [{"prefix": each} for each in filtered]
    assertions = [{"prefix": each, "asn": asn} for each in asserted]
    document = {
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": filters, "bgpsecFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": assertions, "bgpsecAssertions": []},
    }
    path.write_text(json.dumps(document))
    return path
