#!/usr/bin/env bash
set -euo pipefail

fail() {
  echo "::error::avow: $*"
  exit 1
}

[[ -n "${INPUT_ROLE:-}${INPUT_AUDIENCE:-}" ]] || fail "set role, audience, or both"
[[ -z "${INPUT_AUDIENCE:-}" || -n "${INPUT_ISSUER:-}" ]] || fail "a token needs an issuer; set that input"

avow="${INPUT_BINARY:-avow}"
if ! command -v "$avow" >/dev/null; then
  [[ -z "${INPUT_BINARY:-}" ]] || fail "the input binary names no program"
  command -v go >/dev/null || fail "avow is not on PATH and there is no Go to build it; install one of the two first"
  # The runner has fetched the whole repository, at the ref that the workflow pins.
  avow="$RUNNER_TEMP/avow"
  CGO_ENABLED=0 go build -C "$GITHUB_ACTION_PATH/../.." -o "$avow" ./cmd/avow
fi

if [[ -n "${INPUT_AUDIENCE:-}" ]]; then
  token="$("$avow" token --from=github "--issuer=$INPUT_ISSUER" "--audience=$INPUT_AUDIENCE" "--scope=${INPUT_SCOPE:-}")"
  [[ "$token" =~ ^[A-Za-z0-9_.-]+$ ]] || fail "the issuer's reply is not a JWT"
  echo "::add-mask::$token"
  echo "token=$token" >>"$GITHUB_OUTPUT"
fi

if [[ -n "${INPUT_ROLE:-}" ]]; then
  args=(credentials --from=github --format=github)
  [[ -n "${INPUT_ISSUER:-}" ]] || args+=(--direct)
  for pair in "role=$INPUT_ROLE" "issuer=${INPUT_ISSUER:-}" "duration=${INPUT_DURATION:-}" "region=${INPUT_REGION:-}" \
    "prefix=${INPUT_PREFIX:-}" "chain-role=${INPUT_CHAIN_ROLE:-}" "external-id=${INPUT_EXTERNAL_ID:-}"; do
    [[ -z "${pair#*=}" ]] || args+=("--$pair")
  done
  "$avow" "${args[@]}"
fi
