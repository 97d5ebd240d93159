"""Parts of the JSON answers of `gbac audit`."""


def picked(rows, *keys):
    return [tuple(row[key] for key in keys) for row in rows]


def verdicts(done):
    return {f"{it['principal']} {it['operation']} {it['name']}": it["verdict"] for it in done.answer["rules"]}
