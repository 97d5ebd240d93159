#!/usr/bin/env bash
# The CI step, for the repository's root: ./ci.sh origin/main [FOLDER...]
# For each folder, it prints who gains and who loses what, as Markdown. It fails if a policy would be refused or a check
# fails. Without folders, it takes each Kustomization that no other includes: the overlays, or else the root.
# If AUDIT_LOG names a saved audit log of the broker, it also prints whose real requests the change would refuse. With
# several folders, AUDIT_FOLDER says which is that broker's.
set -euo pipefail
base=${1:?name the revision to compare with, such as origin/main}
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/base" "$work/nothing"
git archive "$base" | tar -x -C "$work/base"

# The folders of a tree whose Kustomization is no component, and is not listed in another.
outermost() (
  cd -P "$1"
  find . -name '.?*' -prune -o \( -name kustomization.yaml -o -name kustomization.yml -o -name Kustomization \) -print |
    while IFS= read -r file; do
      folder=$(dirname "$file")
      grep -Eq '^kind: *.?Component' "$file" || (cd "$folder" && echo "has $PWD")
      # Each item of a list, whether it follows a dash or stands in brackets.
      tr -d "\"'\r" < "$file" | sed -nE 's/(^| )#.*//; s/^ *- +//p; s/^[^[]*\[(.*)\].*/\1/p' | tr , '\n' |
        while read -r item; do
          if [ -n "$item" ] && [ -d "$folder/$item" ]; then (cd -P "$folder/$item" && echo "lists $PWD"); fi
        done
    done > "$work/found"
  sed -n 's/^has //p' "$work/found" | while IFS= read -r folder; do
    grep -Fxq "lists $folder" "$work/found" || echo ".${folder#"$PWD"}" | sed 's|^\./||'
  done
)

# A Kustomization that cannot be built counts too, so that gbac says why.
has_policy() {
  compgen -G "$1/[Kk]ustomization*" > /dev/null || return 1
  kubectl kustomize "$1" > "$work/built" 2> /dev/null || return 0
  grep -q gbac.dev/ "$work/built"
}

folders=("$@")
if [ $# -eq 0 ]; then
  { outermost .; outermost "$work/base"; } | sort -u > "$work/folders"
  while IFS= read -r folder; do
    if has_policy "./$folder" || has_policy "$work/base/$folder"; then folders+=("$folder"); fi
  done < "$work/folders"
fi
[ ${#folders[@]} -gt 0 ] || { echo "error: no Kustomization here has a gbac.dev object; name the folders" >&2; exit 2; }
if [ ${#folders[@]} -eq 1 ]; then audited=${folders[0]}; else audited=${AUDIT_FOLDER:-.}; fi

status=0 replayed=
for folder in "${folders[@]}"; do
  # An overlay that the change adds or removes is compared with an empty policy.
  before=$work/base/$folder after=./$folder
  has_policy "$before" || before=$work/nothing
  has_policy "$after" || after=$work/nothing
  [ "$before" != "$after" ] || { echo "error: $folder has no Kustomization with a gbac.dev object" >&2; exit 2; }
  [ ${#folders[@]} -eq 1 ] || printf '## %s\n\n' "$folder"

  # Namespaces and name prefixes come from Kustomize, so judge what it builds.
  [ "$after" = "$work/nothing" ] || gbac check -k "$after" >&2 || status=$?
  gbac diff -k "$before" "$after" -o markdown || [ $? -eq 1 ] || status=2  # 1 only means that access differs
  echo
  if [ -n "${AUDIT_LOG:-}" ] && [ "$after" -ef "$audited" ]; then
    gbac audit replay -k "$after" --log "$AUDIT_LOG" -o markdown || [ $? -eq 1 ] || status=2  # for the reviewer to judge
    echo
    replayed=yes
  fi
done
if [ -n "${AUDIT_LOG:-}" ] && [ -z "$replayed" ]; then
  echo "warning: AUDIT_LOG was not replayed; set AUDIT_FOLDER to the folder of its broker" >&2
fi
exit $status
