package command

import (
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// NewTable builds a Table from a reply to COMMAND.
func NewTable(reply []byte) *Table {
	t := &Table{specs: map[string]*Spec{}}
	for _, frame := range resp.Elements(reply) {
		if spec := parseSpec(frame); spec != nil {
			t.specs[spec.Name] = spec
		}
	}
	t.Described, t.original = len(t.specs) > 0, t.specs
	t.addKnown()
	return t
}

// The fields of one command in the reply. Redis 6 ends after categories, Redis 5 before.
const (
	fieldName = iota
	fieldArity
	fieldFlags
	fieldFirstKey
	fieldLastKey
	fieldKeyStep
	fieldCategories
	fieldTips
	fieldKeySpecs
	fieldSubcommands
)

func parseSpec(frame []byte) *Spec {
	fields := resp.Elements(frame)
	if len(fields) <= fieldKeyStep {
		return nil
	}
	fields = append(fields, make([][]byte, fieldSubcommands)...)
	spec := &Spec{
		Name:   strings.ToLower(string(resp.Text(fields[fieldName]))),
		Known:  true,
		listed: true,
		arity:  int(resp.Int(fields[fieldArity])),
	}
	spec.shape, spec.shortForm = shapes[spec.Name], shortForms[spec.Name]
	flags := words(fields[fieldFlags], fields[fieldCategories])
	complete := spec.parseKeys(fields, flags["movablekeys"])
	spec.classify(flags, complete)
	for _, frame := range resp.Elements(fields[fieldSubcommands]) {
		if sub := parseSpec(frame); sub != nil {
			spec.addSub(sub)
		}
	}
	return spec
}

func (s *Spec) addSub(sub *Spec) {
	if s.subs == nil {
		s.subs = map[string]*Spec{}
	}
	s.subs[strings.TrimPrefix(sub.Name, s.Name+"|")] = sub
}

func words(arrays ...[]byte) map[string]bool {
	set := map[string]bool{}
	for _, array := range arrays {
		for _, word := range resp.Elements(array) {
			set[string(resp.Text(word))] = true
		}
	}
	return set
}

// classify lets a command share a lane only if it works on data and is over when it returns. A module that
// we do not know may block without saying so. Its commands get the lane without a timeout, and of its writes,
// which is where a pop would be, only those that it calls fast.
func (s *Spec) classify(flags map[string]bool, keysComplete bool) {
	module := (flags["module"] || strings.Contains(s.Name, ".")) && !isOfDataModule(s.Name)
	data := flags["write"] || flags["readonly"]
	s.Blocks = flags["blocking"] || flags["@blocking"] || data && flags["noscript"]
	s.Long = s.Blocks || module || flags["admin"]
	s.readOnly = flags["readonly"]
	s.Pure = s.readOnly && !module
	s.Unmonitored = flags["admin"] || flags["skip_monitor"]
	s.MakesSticky = !data && !flags["admin"]
	ends := !module || s.readOnly || flags["fast"] || startsWithAny(s.Name, queryModules)
	if data && ends && !s.Blocks && !flags["admin"] {
		s.Class = Plain
	}
	switch {
	case flags["readonly"] || !flags["write"] && !module:
	case len(s.keys) == 0 && !module && keysComplete:
		s.Effect = Everything
	case len(s.keys) == 0 || !keysComplete:
		s.Effect = AnyKeys
	case module:
		s.Effect = LikelyKeys
	default:
		s.Effect = NamedKeys
	}
}
