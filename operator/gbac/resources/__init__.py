"""The six custom resources, from a file to a verdict on a change.

The modules form four groups. Each imports only the groups above it here, and import-linter checks that. They share one
folder because their import paths are public.

The schema says what a valid object is:
    schema, rules, models, connection, oidc, tenants, principals, status, problems, deletion, lockouts, objects, crds

Reading turns files into objects, and listings of ACLs into entries:
    loading, folders, envelope, blanks, kustomize, origins, other_tools, listing, printed_acls, listing_doubts

Compiling turns one connection's objects into entries and checks. `declarations` holds the result:
    declarations, catalog, compiling, copies, owners, ends, assertions, checks, ignored_groups, open_by_default, pruning

Judging finds what is wrong with one change (`review`), a whole policy (`findings`) or a diff (`safeguards`):
    review, findings, safeguards, waivers, lints, names, hints, broker_warnings
"""
