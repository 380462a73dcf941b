package settings

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/value"
)

// A Setting is one row of the table, bound to its field of one Snapshot.
type Setting struct {
	Name, Short string
	Alias       string // another long name
	Variable    string // a variable without our prefix, which ranks below NEARCACHE_<NAME>
	Arg         string // what --help calls the value; empty for a switch
	Initial     string // the default, read as if it had been typed
	Help        string

	example string // follows "write" in an error
	traits  Trait
	split   func(string) []string // set if it takes a list; the field is then set for each item
	field   field
}

// A Trait is something that holds for some settings.
type Trait uint8

// The traits.
const (
	Changes       Trait = 1 << iota // can change while the proxy runs
	Secret                          // is taken as typed and never shown
	EmptyIsValue                    // an empty variable does not count as unset
	OwnPort                         // the tcp://… that Kubernetes injects is not meant for it
	Action                          // is only a flag: NEARCACHE_VERSION is apt to mean something else
	mayHoldSecret                   // is not repeated in an error
	brief                           // is a time of which other programs take milliseconds
)

// Is reports whether the setting has a trait.
func (s *Setting) Is(t Trait) bool { return s.traits&t != 0 }

// IsList reports whether Take adds to the value instead of replacing it.
func (s *Setting) IsList() bool { return s.split != nil }

// Names returns its long names.
func (s *Setting) Names() []string {
	if s.Alias == "" {
		return []string{s.Name}
	}
	return []string{s.Name, s.Alias}
}

// String returns the value in a form that Take reads. It never holds a password.
func (s *Setting) String() string {
	text := s.field.get()
	if s.Is(Secret) && text != "" {
		return "(hidden)"
	}
	return text
}

// Take reads text as people type it. from says where it was found, and begins the error and each doubt.
// A doubt is about a value that is valid, but may not mean what its writer meant.
func (s *Setting) Take(text, from string) (doubts []string, err error) {
	items := []string{value.Clean(value.Uncomment(value.Trim(text)))}
	switch {
	case s.Is(Secret):
		items = []string{strings.TrimRight(text, "\r\n")}
	case s.IsList():
		items = s.split(items[0])
	}
	for _, item := range items {
		pieces, doubt := s.review(item)
		if doubt != "" {
			doubts = append(doubts, from+" "+doubt)
		}
		for _, piece := range pieces {
			if err := s.field.set(piece); err != nil {
				return nil, fmt.Errorf("%s: %w; write %s", s.subject(from, text, item), err, cmp.Or(s.example, "true or false"))
			}
		}
	}
	return doubts, nil
}

func (s *Setting) subject(from, text, item string) string {
	subject := from
	// These characters mark a URL or a connection string, which may hold a password.
	if item == "" || !s.Is(Secret|mayHoldSecret) && (s.Is(Changes) || !strings.ContainsAny(text, "@/=")) {
		subject += fmt.Sprintf(" %q", item)
	}
	if isVariable := from == strings.ToUpper(from); isVariable {
		subject += " (--" + s.Name + ")"
	}
	return subject
}

// review returns what one item is taken for, and the doubt about it.
func (s *Setting) review(item string) (pieces []string, doubt string) {
	switch {
	case s.Arg == "GLOB":
		return reviewPattern(item)
	case s.Arg == "SIZE":
		n, _ := value.Bytes(item)
		if n > 0 && (n < 1<<10 || n < 1<<20 && value.HasNoUnit(item)) {
			doubt = fmt.Sprintf("is %d bytes, which holds next to nothing; for megabytes write %dmb", n, n)
		}
	case s.Is(brief) && value.HasNoUnit(item):
		if d, _ := value.Duration(item); d >= 500*time.Second {
			doubt = fmt.Sprintf("is %s, as a number alone is seconds; for milliseconds write %sms", d, item)
		}
	}
	return []string{item}, doubt
}

// reviewPattern splits an item at a space, a semicolon or a bar only where each piece has a wildcard,
// since a key may hold these too.
func reviewPattern(item string) (pieces []string, doubt string) {
	const wayOut = `separate patterns with commas, and put \ before a space, ; or | that is part of a key`
	whole, pieces := []string{item}, value.Pieces(item)
	isLiteral := func(piece string) bool { return !strings.Contains(piece, "*") }
	isPlain := slices.Equal(pieces, whole)
	switch {
	case isPlain && strings.Count(item, "{") < strings.Count(item, "}"):
		return whole, fmt.Sprintf("%q is read as a pattern of its own: Redis patterns have no {a,b}, so write each one out", item)
	case isPlain:
		return whole, ""
	case len(pieces) > 0 && !slices.ContainsFunc(pieces, isLiteral):
		return pieces, fmt.Sprintf("%q is read as the list %q; %s", item, pieces, wayOut)
	}
	return whole, fmt.Sprintf("%q is read as one pattern; %s", item, wayOut)
}

// All returns every setting, bound to the fields of s.
func (s *Snapshot) All() (all []Setting) {
	for _, group := range s.Groups() {
		all = append(all, group.Settings...)
	}
	return all
}

// Find returns the setting that has a name, in any letter case and with _ for -, or nil.
func (s *Snapshot) Find(name string) *Setting {
	name = strings.ToLower(strings.ReplaceAll(strings.TrimPrefix(name, "--"), "_", "-"))
	for _, setting := range s.All() {
		if slices.Contains(setting.Names(), name) {
			return &setting
		}
	}
	return nil
}

// Suggest returns the way out for a name that Find does not know. Names are shown after prefix.
func Suggest(typed, prefix string) string {
	var known []string
	for _, setting := range new(Snapshot).All() {
		known = append(known, setting.Names()...)
	}
	if name, near := value.Nearest(strings.ToLower(typed), known); near {
		return "the nearest one is " + prefix + name
	}
	return "see nearcache --help"
}
