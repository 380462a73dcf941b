package command

import (
	"errors"
	"fmt"
	"strings"
)

// Promises are what the operator vouches for, and Redis cannot tell.
type Promises struct {
	// Cacheable names further commands whose reply depends only on their arguments and the keys that they declare.
	Cacheable []string
	// ScriptsDeclareKeys means that scripts write only the keys that they declare.
	ScriptsDeclareKeys bool
}

// changeScripts are the commands that change what a read-only script does, or whether Redis has it.
var changeScripts = map[string]string{
	"eval_ro": "script|flush", "evalsha_ro": "script|flush",
	"fcall_ro": "function|load function|delete function|flush function|restore",
}

// Trust changes a table that is not yet in use. It returns the names that the table lacks, and an error
// for those that it cannot cache whatever is promised.
func (t *Table) Trust(p Promises) (unknown []string, err error) {
	if p.ScriptsDeclareKeys {
		t.each("eval evalsha fcall", func(s *Spec) { s.Effect = NamedKeys })
	}
	for _, name := range p.Cacheable {
		s := t.specs[strings.ToLower(name)]
		if s == nil || !s.Known {
			unknown = append(unknown, name)
		} else if why := s.whyNeverCached(); why != "" {
			err = errors.Join(err, fmt.Errorf("--cache-commands: %s cannot be cached, because it %s; take it off the list",
				strings.ToUpper(name), why))
		} else if s.Class != Cacheable {
			s.Class, s.CacheID, s.Form, s.Long, s.Pure = Cacheable, JointID, Joint, false, true
			t.each(changeScripts[s.Name], func(change *Spec) { change.Effect = Everything })
		}
	}
	return unknown, err
}

func (s *Spec) whyNeverCached() string {
	switch {
	case s.Effect != NoEffect || s.FlaggedWrite:
		return "writes"
	case s.subs != nil:
		return "has subcommands"
	case len(s.keys) == 0:
		return "declares no keys"
	case s.Class != Plain && s.Class != Cacheable:
		return "may block, or is not a read"
	case s.findKey != nil:
		return "may read keys that it does not declare"
	case !s.readOnly:
		return "is not a read"
	}
	return ""
}
