// Package command says what a command is: the way it travels, what it may change, and its keys.
//
// The facts come from Redis's own COMMAND reply, so that new commands and modules work. Our lists
// (known.go) add only what Redis cannot tell us, and builtin.go stands in where it tells nothing.
package command

import (
	"bytes"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// Class is the way a command travels.
type Class uint8

// The classes. The zero value is the one that is right for anything.
const (
	Dedicated Class = iota // the client's dedicated connection
	Plain                  // a lane
	Cacheable              // the cache, or else a lane
	Setting                // changes what the proxy keeps for the client; Redis checks it on a pooled connection
	Urgent                 // a pooled connection, because it may have to overtake a lane
	Local                  // answered by the proxy
)

// Effect is what a command may do to cached replies.
type Effect uint8

// The effects, from narrow to wide.
const (
	NoEffect   Effect = iota
	NamedKeys         // changes the keys that it names
	LikelyKeys        // is expected to keep to them, but nothing makes it: a module's write
	AnyKeys           // may change keys that it does not name, and Redis reports them: a script
	Everything        // may change any reply, or who may have it, and Redis need not report it
)

// Verb marks a command whose meaning the proxy must follow.
type Verb uint8

// The verbs.
const (
	Other Verb = iota
	Get
	MGet
	Auth
	Hello
	Select
	SetName
	GetName
	SetInfo
	NoTouch
	Capa
	Reset
	Quit
	Multi
	Exec
	Discard
	Watch
	Unwatch
	Subscribe
	PSubscribe
	SSubscribe
	Unsubscribe
	PUnsubscribe
	SUnsubscribe
	Publish // and whatever else must reach the node that subscribers are on
	Reply
	Tracking
	Caching
	TrackingInfo
	ClientID
	ClientInfo
	ClientList
	ClientKill
	ClientUnblock
	Pause
	Unpause
	Wait
	Monitor
	Stream // after it, replies no longer pair with commands: SYNC, the Lua debugger
	Info
	Scan
	ClusterOnly
	Renamed // by rename-command, and one that the proxy can follow only under its own name
	HTTP    // the start of a request that a web page made a browser send
	Nearcache
	GetShard
	DSet
	DGet
	DGetAll
)

// Subscribes reports whether v is of the SUBSCRIBE family, which Redis confirms channel by channel.
func (v Verb) Subscribes() bool { return v >= Subscribe && v <= SUnsubscribe }

// Shards reports whether v changes subscriptions to shard channels.
func (v Verb) Shards() bool { return v == SSubscribe || v == SUnsubscribe }

// Spread is how a command is served by several nodes.
type Spread uint8

// The spreads.
const (
	OneNode     Spread = iota
	SplitValues        // split by key; the values are put back in order
	SplitSum           // split by key; the counts are added
	SplitPairs         // split by key and value; all must succeed
	AllSame            // to every node; all must succeed
	AllSum
	AllMin
	AllConcat
	AllAnd    // arrays of 0 and 1
	AllAnyOne // one answer that is neither an error nor null is enough
)

// Fields is which fields of a hash a cacheable read shows, and how.
type Fields uint8

// The kinds of read.
const (
	NoFields    Fields = iota
	NamedFields        // its arguments after the key
	FieldNames         // all, by name
	FieldValues        // all, by value
	FieldPairs         // all, with their values
	FieldCount         // all, as a number
	AnyField           // whether there is one, and so the key
)

// Matter reports whether such a reply can change, unreported, when a field expires. Redis goes on counting
// an expired field until it removes it, and it does report that.
func (f Fields) Matter(tracked bool) bool { return f != NoFields && (f < FieldCount || !tracked) }

// Count returns how many fields the reply to a read of a whole hash shows.
func (f Fields) Count(reply []byte) int {
	switch f {
	case FieldPairs:
		return len(resp.Elements(reply)) / 2
	case FieldCount:
		return int(resp.Int(reply))
	default:
		return len(resp.Elements(reply))
	}
}

// Spec describes a command or a subcommand. It is never changed once a Table holds it.
type Spec struct {
	Name   string // in lower case, as "get" or "client|id"
	Class  Class
	Effect Effect
	Verb   Verb
	Spread Spread
	Form   Form   // of a cacheable read
	Fields Fields // on a Redis whose hash fields can expire
	// CacheID tells the cacheable reads apart, and is the same in every Table.
	CacheID uint8
	Known   bool // Redis listed it
	Pure    bool // a read, which is safe to send again
	Long    bool // meant to block or to run long, so that no timeout applies
	Blocks  bool
	Script  bool // it can answer with any error at all
	// Unmonitored means that MONITOR leaves it out.
	Unmonitored bool
	// Replicable means that a replica gives the same reply as its primary, if it has the same values for the keys.
	Replicable bool
	// FlaggedWrite means that Redis takes it for a write, even with arguments that make it a read.
	FlaggedWrite bool
	// Unreported means that Redis may not report every change to what it reads.
	Unreported bool
	// Standalone means that a Redis which is no Cluster accepts this ClusterOnly command, to no effect.
	Standalone bool
	// MakesSticky means that it may leave state on its connection that the proxy does not follow.
	MakesSticky bool
	// ChangesReads means that such state may change what a read on the connection answers.
	ChangesReads bool

	listed   bool // Redis described this very Spec; a subcommand may be Known by its parent alone
	readOnly bool // Redis flags it so
	arity    int  // as Redis gives it: -n means at least n
	shape    resp.Shape
	// shortForm starts the command as long as its null is no array, if that depends on its arguments.
	shortForm string
	keys      []keySpec
	findKey   func(keys, args [][]byte) [][]byte // in place of keys, where Redis's description falls short
	subs      map[string]*Spec
	// refine returns the Spec for these arguments, if they make it another kind of command.
	refine func(args [][]byte) *Spec
}

// Fits reports whether Redis accepts this number of arguments, the name included.
func (s *Spec) Fits(n int) bool { return n == s.arity || s.arity <= 0 && n >= -s.arity }

// Table holds the commands of one Redis.
type Table struct {
	// Described reports whether Redis described them.
	Described bool
	// LacksTransactions means that rename-command has taken MULTI or EXEC away.
	LacksTransactions bool

	specs    map[string]*Spec  // by the names that clients use
	original map[string]*Spec  // by the names that they had before any rename-command
	newNames map[string]string // by those original names, as far as they are learned
}

// Harmless describes a command of the proxy's own that changes nothing.
var Harmless = &Spec{Class: Plain, Known: true, Pure: true}

var unknown = &Spec{Effect: AnyKeys, Long: true}

// Opaque describes a command about which Redis will tell nothing. It may be SWAPDB or SELECT under another name.
var Opaque = &Spec{Effect: Everything, Long: true, ChangesReads: true}

// Unlisted reports whether the command's name is not in the table.
func (s *Spec) Unlisted() bool { return s == unknown }

// Lookup returns the Spec of a command. One that we have never heard of is assumed to do anything.
func (t *Table) Lookup(args [][]byte) *Spec { return narrow(find(t.specs, args[0]), args) }

// Memo remembers the last command's name, which is often the next one's too.
type Memo struct {
	table *Table
	name  []byte
	spec  *Spec
}

// Lookup is t.Lookup.
func (m *Memo) Lookup(t *Table, args [][]byte) *Spec {
	if m.table != t || !bytes.Equal(m.name, args[0]) {
		spec := find(t.specs, args[0])
		if spec == nil {
			return unknown // its name may be of any length
		}
		m.table, m.name, m.spec = t, append(m.name[:0], args[0]...), spec
	}
	return narrow(m.spec, args)
}

// narrow takes the Spec of a command's name to that of its arguments.
func narrow(spec *Spec, args [][]byte) *Spec {
	if spec == nil {
		return unknown
	}
	if spec.subs != nil && len(args) > 1 {
		if sub := find(spec.subs, args[1]); sub != nil {
			spec = sub
		}
	}
	if spec.refine != nil {
		if refined := spec.refine(args); refined != nil {
			return refined
		}
	}
	return spec
}

func find(specs map[string]*Spec, name []byte) *Spec {
	var lower [64]byte
	if len(name) > len(lower) {
		return specs[strings.ToLower(string(name))] // people rename commands to long secrets
	}
	for i, c := range name {
		if c-'A' < 26 {
			c += 'a' - 'A'
		}
		lower[i] = c
	}
	return specs[string(lower[:len(name)])]
}

// Commands that came with a change of behaviour. Any one of them shows it, since a service may take others away.
var (
	since70        = []string{"expiretime", "lmpop", "fcall"}
	since72        = []string{"waitaof"}
	expiringFields = []string{"hpttl", "hexpire", "hpexpire", "hexpireat", "hpexpireat", "hsetex", "hgetex"}
)

func (t *Table) hasAny(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return t.original[name] != nil && t.original[name].Known })
}

// hasClientSub reports whether Redis has listed a subcommand of CLIENT.
func (t *Table) hasClientSub(name string) bool {
	client := t.original["client"]
	return client != nil && client.subs[name] != nil && client.subs[name].listed
}

// Since70 reports whether the commands are those of Redis 7.0 or later.
func (t *Table) Since70() bool { return t.hasAny(since70) }

// Since72 reports whether the commands are those of Redis 7.2 or later.
func (t *Table) Since72() bool { return t.hasAny(since72) || t.hasClientSub("setinfo") }

// Nudge returns a command to go before WAIT on a connection that did not carry the client's writes.
// WAIT waits for the replication offset at its connection's last command, and from Redis 7.2 on
// at its last command that was replicated.
func (t *Table) Nudge() []byte {
	if t.Since72() {
		return resp.Command("PUBLISH", "nearcache:wait", "")
	}
	if t.specs["hello"].Known {
		return resp.Command("HELLO") // a refused command would not count, and no ACL refuses this one
	}
	return resp.Command("PING")
}

// Refused reports whether reply shows that Redis turned a command away without running it.
func (s *Spec) Refused(reply []byte) bool {
	if s.Script { // it can write, and then fail with a called command's error or with a code of its own
		return resp.HasCode(reply, "NOAUTH Authentication required.", "NOSCRIPT No matching script.",
			"NOPERM this user has no permissions", "NOPERM User ", "NOPERM No permissions", "ERR unknown command")
	}
	return resp.HasCode(reply, "NOAUTH", "NOPERM", "EXECABORT", "NOSCRIPT",
		"ERR unknown command", "ERR unknown subcommand", "ERR wrong number of arguments")
}
