package settings

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/glob"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// Policy is how one key is cached.
type Policy struct {
	TTL, ServeStale time.Duration
	Consistency     Consistency
	// OutlastsWrites means that even a write through this proxy leaves the key's entries alone.
	// A rule with consistency=ttl asks for that, and --consistency ttl does not.
	OutlastsWrites bool
}

// Tracked reports whether the key's entries depend on Redis's invalidations.
func (p Policy) Tracked() bool { return p.Consistency != Expiry }

// A Rule changes the policy of the keys that match its pattern.
type Rule struct {
	Pattern string

	policy Policy // only the options that are given count
	given  options
}

type options uint8

const (
	withConsistency options = 1 << iota
	withTTL
	withServeStale
)

// PolicyOf returns the policy of a key: that of the first rule that matches, or else the general one.
func (c *Changeable) PolicyOf(key []byte) Policy {
	for i := range c.Rules {
		if r := &c.Rules[i]; glob.Match(r.Pattern, key) {
			return c.under(r)
		}
	}
	return c.general()
}

// AnyPolicy reports whether test holds for the general policy or that of a rule.
func (c *Changeable) AnyPolicy(test func(Policy) bool) bool {
	return test(c.general()) || slices.ContainsFunc(c.Rules, func(r Rule) bool { return test(c.under(&r)) })
}

func (c *Changeable) general() Policy { return c.under(&noRule) }

var noRule Rule

func (c *Changeable) under(r *Rule) Policy {
	p := Policy{Consistency: c.Consistency, TTL: c.TTL, ServeStale: c.ServeStale}
	if r.given&withConsistency != 0 {
		p.Consistency, p.OutlastsWrites = r.policy.Consistency, r.policy.Consistency == Expiry
	}
	if r.given&withTTL != 0 {
		p.TTL = r.policy.TTL
	}
	if r.given&withServeStale != 0 {
		p.ServeStale = r.policy.ServeStale
	}
	if p.Consistency == Strict {
		p.ServeStale = 0
	}
	return p
}

// Caches reports whether any read may fill.
func (c *Changeable) Caches() bool { return c.Size > 0 && c.Caching != Off }

// Admits reports whether a read of key may fill.
func (c *Changeable) Admits(key []byte) bool {
	matches := func(pattern string) bool { return glob.Match(pattern, key) }
	return c.Caches() && !slices.ContainsFunc(c.Exclude, matches) && (len(c.Include) == 0 || slices.ContainsFunc(c.Include, matches))
}

// Tracks reports whether any entry may depend on Redis's invalidations.
func (c *Changeable) Tracks() bool {
	return c.Size > 0 && c.AnyPolicy(Policy.Tracked)
}

// ServesStale reports whether any key may be served after Redis has been away for so long.
func (c *Changeable) ServesStale(away time.Duration) bool {
	return c.Caching == On && c.AnyPolicy(func(p Policy) bool { return p.ServeStale > max(away, 0) })
}

// OutlastsOutage reports whether any key may get hits then, be they stale or within its ttl.
func (c *Changeable) OutlastsOutage(away time.Duration) bool {
	return c.ServesStale(away) || c.Caching == On && c.AnyPolicy(func(p Policy) bool { return !p.Tracked() })
}

// String returns the rule as parseRule reads it.
func (r Rule) String() string {
	text := r.Pattern
	if r.given&withConsistency != 0 {
		text += " consistency=" + r.policy.Consistency.String()
	}
	if r.given&withTTL != 0 {
		text += " ttl=" + show(r.policy.TTL)
	}
	if r.given&withServeStale != 0 {
		text += " serve-stale=" + show(r.policy.ServeStale)
	}
	return text
}

var (
	ruleOptions = []string{"consistency", "ttl", "serve-stale"}
	rulePattern = regexp.MustCompile(`^("[^"]*"|'[^']*'|(?:\\.|[^\s\p{Zs}])+)(.*)$`)
	optionName  = regexp.MustCompile(`[\s\p{Zs}]-{0,2}(\pL[\w-]*)\s*=`)
	knownOption = regexp.MustCompile(`(?i)^(consistency|ttl|serve[-_]stale)\s*=`)
	bareBlank   = regexp.MustCompile(`\\.|[\s\p{Zs},;]`)
)

// splitRules lets a comma stand between two options as well as between two rules.
func splitRules(s string) (rules []string) {
	for _, item := range value.Rules(s) {
		if last := len(rules) - 1; last >= 0 && knownOption.MatchString(item) {
			rules[last] += " " + item
		} else {
			rules = append(rules, item)
		}
	}
	return rules
}

// parseRule reads 'pattern name=value ...'.
func parseRule(s string) (Rule, error) {
	m := rulePattern.FindStringSubmatch(s)
	if m == nil || knownOption.MatchString(s) || value.Clean(m[1]) == "" {
		return Rule{}, errors.New("a rule begins with a pattern of keys")
	}
	r, rest := Rule{Pattern: bareBlank.ReplaceAllStringFunc(value.Clean(m[1]), protect)}, m[2]
	names := optionName.FindAllStringSubmatchIndex(rest, -1)
	switch {
	case value.Trim(rest) == "":
		return Rule{}, errors.New("a rule needs an option after its pattern, and quotes around the whole")
	case names == nil || value.Trim(rest[:names[0][0]]) != "":
		return Rule{}, errors.New(`a rule has one pattern, and then options as name=value (put \ before a space that is part of a key)`)
	}
	for i, at := range names {
		end := len(rest)
		if i+1 < len(names) {
			end = names[i+1][0]
		}
		name := strings.ToLower(strings.ReplaceAll(rest[at[2]:at[3]], "_", "-"))
		if err := r.take(name, value.Clean(rest[at[1]:end])); err != nil {
			return Rule{}, fmt.Errorf("%s: %w", name, err)
		}
	}
	if r.policy.Consistency == Strict && r.policy.ServeStale > 0 {
		return Rule{}, errors.New("a strict key is never served stale")
	}
	return r, nil
}

// protect escapes a separator that stood between quotes, so that the rule reads back the same without them.
func protect(match string) string {
	if match[0] == '\\' || match == "," || match == ";" { // these two get here only between square brackets
		return match
	}
	return `\` + match
}

func (r *Rule) take(name, text string) (err error) {
	var option options
	switch name {
	case "consistency":
		option = withConsistency
		r.policy.Consistency, err = parseConsistency(text)
	case "ttl":
		option = withTTL
		r.policy.TTL, err = value.Duration(text)
	case "serve-stale":
		option = withServeStale
		r.policy.ServeStale, err = value.Duration(text)
	default:
		return errors.New("not one of the options " + strings.Join(ruleOptions, ", "))
	}
	if r.given&option != 0 {
		return errors.New("is given twice")
	}
	r.given |= option
	return err
}
