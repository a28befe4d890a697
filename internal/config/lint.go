package config

import (
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/avow/avow/internal/policy"
)

var unequalToScalar = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`claims[\w.\[\]"'/-]*\s*!=\s*(true\b|false\b|\d)`)
})

// lintRule warns of a rule that may trust more than its author meant.
func (f fields) lintRule(r *policy.Rule, p *Provider) {
	if (p.Type == AWS || p.Type == Self) && restsOnSessionName(r) {
		f.warnf(r.Line, "the rule %s rests on the AWS session name, which whoever assumes the role chooses; match sub or principal_id, unless the role's trust policy fixes the name", r.Name)
	}
	if r.When != nil && unequalToScalar().MatchString(r.When.Source) {
		f.warnf(f.line("when"), `in CEL the string "true" is not true, nor "7" 7, so this != may always hold; write string(claims.x) != "..."`)
	}
	if r.Role == nil {
		return
	}
	for _, pattern := range r.Role.ARNs {
		head, path, _ := strings.Cut(pattern.Source, ":role/")
		if strings.HasSuffix(path, "/*") {
			f.warnf(f.line("role"), "%s covers every name, and leaves it to STS to check the path that the caller gives; narrow the name, as in role/ci/ci-*", pattern.Source)
		}
		if strings.Contains(head, "*") {
			f.warnf(f.line("role"), "%s has a wildcard in its account, so it covers any account whose role trusts this issuer; list the accounts", pattern.Source)
		}
	}
}

func restsOnSessionName(r *policy.Rule) bool {
	for _, c := range r.Match {
		if slices.ContainsFunc(c.Patterns, func(p policy.Pattern) bool {
			_, rest, isSession := strings.Cut(p.Source, "assumed-role/")
			_, session, _ := strings.Cut(rest, "/")
			return c.Claim == "session" && p.Source != "*" || c.Claim == "arn" && isSession && session != "*" && session != ""
		}) {
			return true
		}
	}
	return r.When != nil && slices.ContainsFunc([]string{"claims.session", `"session"`, "'session'"}, func(s string) bool { return strings.Contains(r.When.Source, s) })
}

// lint warns of what can be seen only in the whole.
func (d *decoder) lint() {
	c := d.config
	used := map[string]bool{}
	for _, r := range c.Rules {
		used[r.Provider] = true
		if earlier := c.Policy.HiddenBy(r); earlier != nil {
			d.warnf(r.Line, "the rule %s never wins: %s, at line %d, grants all the same requests first; move it above that one, or remove it", r.Name, earlier.Name, earlier.Line)
		}
	}
	for _, p := range c.Providers {
		if !used[p.Name] {
			d.warnf(p.line, "no rule uses the provider %s; add one, or remove the provider", p.Name)
		}
	}
}
