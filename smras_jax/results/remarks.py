def of_seed(r):
    return []


def of_agreement(r):
    return []


def of_rows(r, row):
    return []
