package command

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// COMMAND lists a command under its original name, whatever rename-command has made of that. COMMAND INFO
// goes by the names that work, and answers with the original. So a new name is learned when a client first uses it.

// Names returns the names of the commands that Redis has.
func (t *Table) Names() []string {
	names := slices.Sorted(maps.Keys(t.original))
	return slices.DeleteFunc(names, func(name string) bool { return !t.original[name].Known })
}

// Lists reports whether the table has the command that an element of a reply to COMMAND INFO describes.
func (t *Table) Lists(info []byte) bool {
	spec := t.original[NameIn(info)]
	return spec != nil && spec.Known
}

// NameIn returns the original name in an element of a reply to COMMAND INFO, or "" if there is no such command.
func NameIn(info []byte) string {
	fields := resp.Elements(info)
	if len(fields) == 0 {
		return ""
	}
	name := strings.ToLower(string(resp.Text(fields[fieldName])))
	if strings.Contains(name, "|") { // it finds a subcommand by such a name, but a client cannot call one so
		return ""
	}
	return name
}

// NameOf returns the name under which a command works, once a client has used that name.
func (t *Table) NameOf(original string) string {
	return cmp.Or(t.newNames[strings.ToLower(original)], original)
}

// WithNames returns a table that follows what COMMAND INFO has answered for some names.
func (t *Table) WithNames(names []string, infos [][]byte) *Table {
	next := *t
	next.specs, next.newNames = maps.Clone(t.specs), map[string]string{}
	maps.Copy(next.newNames, t.newNames)
	for i, info := range infos[:min(len(infos), len(names))] {
		name, original := strings.ToLower(names[i]), NameIn(info)
		switch {
		case original != name && t.original[original] != nil:
			next.specs[name] = t.original[original].renamed()
			next.newNames[original] = name
		case original == "" && t.specs[name] != nil && t.specs[name].Class == Cacheable:
			next.specs[name] = t.specs[name].Uncached() // no hit may answer for a name that Redis refuses
		case original == "" && (name == "multi" || name == "exec"):
			next.LacksTransactions = true
		}
	}
	return &next
}

// renamed returns what a command is under another name. The proxy follows some commands by sending them, or
// their kin, on its own connections, and it has only their usual names.
func (s *Spec) renamed() *Spec {
	other := *s
	switch s.Verb {
	case MGet:
		return s.Uncached()
	case Select: // the client's settings keep the name that it used
	case Multi, Exec, Discard, Watch, Unwatch, Reply, Tracking, Caching, Auth, Hello, Reset, SetName, GetName, SetInfo, NoTouch, Capa:
		other.Class, other.Verb = Dedicated, Renamed
	default:
	}
	other.subs = maps.Clone(s.subs)
	for name, sub := range s.subs {
		other.subs[name] = sub.renamed()
	}
	return &other
}
