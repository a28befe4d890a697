package config

import (
	"slices"
	"strings"

	"github.com/avow/avow/internal/policy"
)

// A sharedIssuer signs tokens for all of a provider's customers, so a rule must
// say whose it wants. A pin is a claim that only that customer's tokens can match.
type sharedIssuer struct {
	ids, names map[string]pin
	advice     string // the ids to use
}

// A pin reports whether all that a pattern matches belongs to one customer.
type pin func(policy.Pattern) bool

func exact(p policy.Pattern) bool { return p.IsLiteral() }

// owned accepts a pattern that begins with one of the heads, a whole name, and
// a character that ends the name: "repo:acme/*" but not "repo:acme*", which
// anybody can match by registering acme-evil.
func owned(ends string, heads ...string) pin {
	return func(p policy.Pattern) bool {
		return slices.ContainsFunc(heads, func(head string) bool {
			rest, ok := strings.CutPrefix(p.Prefix(), head)
			return ok && (strings.IndexAny(rest, ends) > 0 || p.IsLiteral() && rest != "")
		})
	}
}

// githubIDs accepts a sub that has the owner's id in it.
func githubIDs(p policy.Pattern) bool {
	owner, _, whole := strings.Cut(p.Prefix(), "/")
	return whole && strings.HasPrefix(owner, "repo:") && strings.Contains(owner, "@") || owned(":", "repository_id:", "repository_owner_id:")(p)
}

// Not job_workflow_ref: anybody may call a public reusable workflow. Nor a
// domain of service accounts: Google's agents for all customers share some.
var sharedIssuers = map[string]sharedIssuer{
	"token.actions.githubusercontent.com": {
		ids: map[string]pin{"repository_id": exact, "repository_owner_id": exact, "enterprise_id": exact, "sub": githubIDs},
		names: map[string]pin{"repository": owned("/", ""), "repository_owner": exact, "workflow_ref": owned("/", ""),
			"sub": owned("/@:", "repo:", "repository_owner:")},
		advice: "repository_id or repository_owner_id",
	},
	"gitlab.com": {
		ids:    map[string]pin{"project_id": exact, "namespace_id": exact, "sub": owned(":", "project_id:")},
		names:  map[string]pin{"project_path": owned("/", ""), "namespace_path": owned("/", ""), "sub": owned("/", "project_path:")},
		advice: "project_id or namespace_id",
	},
	"agent.buildkite.com": {
		ids:    map[string]pin{"organization_id": exact, "pipeline_id": exact},
		names:  map[string]pin{"organization_slug": exact, "sub": owned(":", "organization:")},
		advice: "organization_id",
	},
	"app.terraform.io": {
		ids:    map[string]pin{"terraform_organization_id": exact, "terraform_project_id": exact, "terraform_workspace_id": exact},
		names:  map[string]pin{"terraform_organization_name": exact, "terraform_full_workspace": owned(":", "organization:"), "sub": owned(":", "organization:")},
		advice: "terraform_organization_id",
	},
	"accounts.google.com": {ids: map[string]pin{"sub": exact}, names: map[string]pin{"email": exact, "hd": exact}, advice: "sub"},
}

// pinned returns the first claim of the match whose every value passes its pin.
func pinned(match []policy.Condition, pins map[string]pin) string {
	for _, c := range match {
		if pin := pins[c.Claim]; pin != nil && len(c.Patterns) > 0 && !slices.ContainsFunc(c.Patterns, func(p policy.Pattern) bool { return !pin(p) }) {
			return c.Claim
		}
	}
	return ""
}

// checkTenant refuses a rule that other customers of the provider could match.
func (f fields) checkTenant(r *policy.Rule, p *Provider) {
	if f.flag("allow_any_tenant") {
		return
	}
	for _, iss := range p.Issuers {
		shared, ok := sharedIssuers[strings.TrimRight(strings.TrimPrefix(strings.ToLower(iss), "https://"), "/")]
		if !ok || pinned(r.Match, shared.ids) != "" {
			continue
		}
		if name := pinned(r.Match, shared.names); name != "" {
			f.warnf(f.line("match"), "the rule %s rests on the name in %s, which a stranger can take once it is renamed or deleted; match %s too", r.Name, name, shared.advice)
		} else {
			f.errorf(f.line("match"), "the rule %s would admit other customers of %s; add %s to its match, with no wildcard (or, if that is meant, set allow_any_tenant: true)",
				r.Name, iss, shared.advice)
		}
	}
}
