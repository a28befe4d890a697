package policy

import (
	"slices"
	"strings"
)

// An index finds the few rules that could win, so that ten thousand cost no
// more than ten. It only ever narrows the search: each rule that it returns is
// then checked in full, so a fault here can deny but never allow.
//
// Each rule is filed under the one thing that best sets it apart: a claim that
// it matches, or its targets.
type index struct {
	rules   []*Rule
	shelves []*shelf
}

// A shelf files rules by their patterns for one claim, or for the target.
type shelf struct {
	path     []string // empty for the target
	literals map[string][]int
	prefixes map[string][]int
	lengths  []int // of the prefixes
}

// A handle is something that a rule could be filed under.
type handle struct {
	path     []string
	patterns []Pattern
}

func (h handle) key() string { return strings.Join(h.path, "\xff") }

func handles(r *Rule) []handle {
	all := []handle{{patterns: r.targets()}}
	var walk func(path []string, conditions []Condition)
	walk = func(path []string, conditions []Condition) {
		for _, c := range conditions {
			inner := append(slices.Clone(path), c.Claim)
			if len(c.Patterns) > 0 {
				all = append(all, handle{inner, c.Patterns})
			}
			walk(inner, c.Members)
		}
	}
	walk(nil, r.Match)
	return all
}

func newIndex(rules []*Rule) *index {
	type slot struct{ shelf, prefix string }
	crowd := map[slot]int{}
	options := make([][]handle, len(rules))
	for i, r := range rules {
		options[i] = handles(r)
		for _, h := range options[i] {
			for _, p := range h.patterns {
				crowd[slot{h.key(), p.Prefix()}]++
			}
		}
	}
	company := func(h handle) (most int) {
		for _, p := range h.patterns {
			most = max(most, crowd[slot{h.key(), p.Prefix()}])
		}
		return most
	}

	x := &index{rules: rules}
	byKey := map[string]*shelf{}
	for i := range rules {
		best := slices.MinFunc(options[i], func(a, b handle) int { return company(a) - company(b) })
		s := byKey[best.key()]
		if s == nil {
			s = &shelf{path: best.path, literals: map[string][]int{}, prefixes: map[string][]int{}}
			byKey[best.key()] = s
			x.shelves = append(x.shelves, s)
		}
		for _, p := range best.patterns {
			s.file(p, i)
		}
	}
	return x
}

func (s *shelf) file(p Pattern, rule int) {
	text := p.Prefix()
	if p.IsLiteral() {
		s.literals[text] = append(s.literals[text], rule)
		return
	}
	s.prefixes[text] = append(s.prefixes[text], rule)
	if !slices.Contains(s.lengths, len(text)) {
		s.lengths = append(s.lengths, len(text))
	}
}

// candidates returns, in order, every rule that could win, and maybe others.
func (x *index) candidates(claims map[string]any, target string) []*Rule {
	found := map[int]bool{}
	for _, s := range x.shelves {
		if len(s.path) == 0 {
			s.collect(found, target, nil)
		} else {
			s.collect(found, claims, s.path)
		}
	}
	order := make([]int, 0, len(found))
	for i := range found {
		order = append(order, i)
	}
	slices.Sort(order)
	rules := make([]*Rule, len(order))
	for n, i := range order {
		rules[n] = x.rules[i]
	}
	return rules
}

func (s *shelf) collect(found map[int]bool, value any, path []string) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			s.collect(found, item, path)
		}
	case map[string]any:
		if len(path) > 0 {
			s.collect(found, value[path[0]], path[1:])
		}
	default:
		text, ok := scalarText(value)
		if !ok || len(path) > 0 {
			return
		}
		for _, i := range s.literals[text] {
			found[i] = true
		}
		for _, n := range s.lengths {
			for _, i := range s.prefixes[text[:min(n, len(text))]] {
				found[i] = true
			}
		}
	}
}
