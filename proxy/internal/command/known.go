package command

import (
	"maps"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

var verbs = map[string]Verb{
	"get": Get, "mget": MGet, "auth": Auth, "hello": Hello, "select": Select, "reset": Reset, "quit": Quit,
	"client|setname": SetName, "client|getname": GetName, "client|setinfo": SetInfo,
	"client|no-touch": NoTouch, "client|capa": Capa,
	"client|reply": Reply, "client|tracking": Tracking, "client|caching": Caching,
	"client|trackinginfo": TrackingInfo, "client|getredir": TrackingInfo,
	"client|id": ClientID, "client|info": ClientInfo, "client|list": ClientList,
	"client|kill": ClientKill, "client|unblock": ClientUnblock,
	"client|pause": Pause, "client|unpause": Unpause,
	"multi": Multi, "exec": Exec, "discard": Discard, "watch": Watch, "unwatch": Unwatch,
	"subscribe": Subscribe, "psubscribe": PSubscribe, "ssubscribe": SSubscribe,
	"unsubscribe": Unsubscribe, "punsubscribe": PUnsubscribe, "sunsubscribe": SUnsubscribe,
	"publish": Publish, "wait": Wait, "waitaof": Wait, "info": Info, "scan": Scan,
	"monitor": Monitor, "sync": Stream, "psync": Stream, "replconf": Stream, "script|debug": Stream,
	"readonly": ClusterOnly, "readwrite": ClusterOnly, "asking": ClusterOnly,
	"post": HTTP, "host:": HTTP,
	"nearcache": Nearcache, "get_shard": GetShard, "dset": DSet, "dget": DGet, "dgetall": DGetAll,
}

var spreads = map[Spread]string{
	SplitValues: "mget",
	SplitSum:    "del unlink exists touch",
	SplitPairs:  "mset",
	AllSame: `flushall flushdb swapdb script|load script|flush function|load function|delete function|flush
		function|restore acl|setuser acl|deluser acl|load acl|save config|set config|resetstat config|rewrite
		client|import-source client|pause client|unpause`,
	AllSum:    "dbsize",
	AllMin:    "wait waitaof",
	AllConcat: "keys",
	AllAnd:    "script|exists",
	AllAnyOne: "randomkey script|kill function|kill",
}

func (t *Table) addKnown() {
	valkey := t.hasClientSub("capa")
	t.each("readonly", func(s *Spec) { s.Standalone = valkey })
	t.each("readwrite", func(s *Spec) { s.Standalone = valkey || !t.Since70() })
	for name, verb := range verbs {
		t.ensure(name).Verb = verb
	}
	t.addPlain()
	t.addModules()
	t.addReads()
	t.addStateful()
	t.addEffects()
	for spread, names := range spreads {
		t.each(names, func(s *Spec) { s.Spread = spread })
	}
	t.addReplicable()
	t.addRefinements()
	t.refineReads()
}

func (t *Table) addPlain() {
	plain := func(s *Spec) {
		s.Class, s.MakesSticky, s.Blocks = Plain, false, false
		if !s.Known {
			s.Effect, s.Long = NoEffect, false
		}
	}
	pure := func(s *Spec) {
		plain(s)
		s.Pure = true
	}
	t.each("ping echo time info lastsave role script|exists acl|whoami acl|cat acl|genpass unwatch", pure)
	t.each("publish spublish script|load script|flush", plain)
	t.family("command object xinfo", pure)
	t.family("pubsub", func(s *Spec) {
		pure(s)
		s.Verb = Publish
	})
	t.family("function", func(s *Spec) {
		plain(s)
		s.Effect, s.Long = NoEffect, true
	})
	t.family("cluster", func(s *Spec) { s.Verb, s.MakesSticky = ClusterOnly, false })
	t.each("cluster|info cluster|slots cluster|shards cluster|nodes", pure)
	t.each(`eval evalsha eval_ro evalsha_ro fcall fcall_ro keys sort sort_ro migrate flushall flushdb`, func(s *Spec) {
		plain(s)
		s.Long = true
	})
}

func (t *Table) addStateful() {
	class := func(c Class) func(*Spec) {
		return func(s *Spec) { s.Class, s.Effect, s.MakesSticky, s.Long = c, NoEffect, false, false }
	}
	for _, s := range t.specs["client"].subs {
		s.MakesSticky = true // NO-EVICT and its like change the connection
	}
	t.each("client|import-source", func(s *Spec) { s.ChangesReads = true }) // it shows expired keys
	t.each("auth hello select reset client|setname client|getname client|setinfo client|no-touch client|capa", class(Setting))
	t.each("client|unpause script|kill function|kill function|stats", class(Urgent))
	t.each("quit post host: nearcache get_shard dset dget dgetall", class(Local))
	t.each(`multi exec discard watch subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe
		client|reply client|pause client|list client|kill client|unblock`, class(Dedicated))
	t.each("client|id client|info", func(s *Spec) {
		class(Plain)(s)
		s.Pure = true
	})
	t.each("monitor", func(s *Spec) { s.Effect, s.MakesSticky = NoEffect, false })
	t.each("wait waitaof", func(s *Spec) { s.Long, s.Blocks, s.MakesSticky, s.Effect = true, true, true, NoEffect })
	// Libraries try out subcommands of CLIENT as they connect. One that Redis does not list can only fail.
	if t.hasClientSub("id") {
		class(Urgent)(t.specs["client"])
	}
}

func (t *Table) addEffects() {
	effect := func(e Effect) func(*Spec) { return func(s *Spec) { s.Effect, s.Pure = e, false } }
	t.each("eval evalsha fcall", effect(AnyKeys))
	t.each("eval evalsha fcall eval_ro evalsha_ro fcall_ro", func(s *Spec) { s.Script, s.Unmonitored = true, false })
	t.each("pfcount", effect(NamedKeys)) // it stores the count in the key
	t.each(`flushall flushdb swapdb replicaof slaveof failover acl|setuser acl|deluser acl|load
		module|load module|loadex module|unload debug|reload debug|loadaof debug|flushall debug|populate`,
		effect(Everything))
	t.each("config|set", effect(AnyKeys)) // a lower maxmemory evicts
	for name, find := range map[string]func(keys, args [][]byte) [][]byte{
		"sort": sortKeys, "sort_ro": sortKeys, "migrate": migrateKeys,
		"georadius": geoRadiusKeys, "georadiusbymember": geoRadiusKeys,
	} {
		if s := t.specs[name]; s != nil {
			s.findKey, s.Effect = find, min(s.Effect, NamedKeys)
		}
	}
}

func (t *Table) addReplicable() {
	for _, parent := range t.specs {
		for _, s := range append(slices.Collect(maps.Values(parent.subs)), parent) {
			s.Replicable = s.Pure && s.Effect == NoEffect && !s.FlaggedWrite && !s.Script && len(s.keys) > 0
		}
	}
	// A cursor means nothing on another node. The others tell or change how the node holds a key.
	t.family("hscan sscan zscan touch object memory", func(s *Spec) { s.Replicable = false })
}

// when changes what the named commands are, for the arguments that pass the test.
func (t *Table) when(names string, test func(args [][]byte) bool, change func(*Spec)) {
	t.each(names, func(s *Spec) {
		other := *s
		change(&other)
		s.refine = func(args [][]byte) *Spec {
			if test(args) {
				return &other
			}
			return nil
		}
	})
}

func (t *Table) addRefinements() {
	has := func(args [][]byte, word string) bool {
		return slices.ContainsFunc(args, func(arg []byte) bool { return resp.Is(arg, word) })
	}
	t.when("xread xreadgroup", func(args [][]byte) bool { return !has(args, "block") },
		func(s *Spec) { s.Class, s.Blocks, s.Long = Plain, false, false })
	t.when("info", func(args [][]byte) bool { return has(args, "nearcache") }, func(s *Spec) { s.Class = Local })
	everything := func(s *Spec) { s.Effect = Everything }
	t.when("client|kill", func(args [][]byte) bool { return has(args, "user") }, everything)
	t.when("config|set", func(args [][]byte) bool { return has(args, "requirepass") }, everything)
	t.when("eval", func(args [][]byte) bool { return len(args) > 1 && mentionsSwapDB(args[1]) }, everything)
}

// mentionsSwapDB looks for the one way in which a script can change every key unreported.
func mentionsSwapDB(script []byte) bool {
	for i := 0; i+len("swapdb") <= len(script); i++ {
		if script[i+1]|0x20 == 'w' && resp.Is(script[i:i+len("swapdb")], "swapdb") {
			return true
		}
	}
	return false
}

// each changes the named commands, as far as Redis has them.
func (t *Table) each(names string, change func(*Spec)) {
	for _, name := range strings.Fields(names) {
		if parent, _, _ := strings.Cut(name, "|"); t.specs[parent] != nil {
			change(t.ensure(name))
		}
	}
}

// family changes the named commands and all their subcommands.
func (t *Table) family(names string, change func(*Spec)) {
	t.each(names, func(s *Spec) {
		change(s)
		for _, sub := range s.subs {
			change(sub)
		}
	})
}

// ensure returns the named Spec, adding it if need be. Redis lists subcommands only from version 7
// on, so a new one starts out as its parent.
func (t *Table) ensure(name string) *Spec {
	parentName, subName, isSub := strings.Cut(name, "|")
	parent := t.specs[parentName]
	if parent == nil {
		parent = &Spec{Name: parentName, Effect: unknown.Effect, Long: true, MakesSticky: true}
		t.specs[parentName] = parent
	}
	if !isSub {
		return parent
	}
	if parent.subs[subName] == nil {
		sub := *parent
		sub.Name, sub.subs, sub.listed = name, nil, false
		parent.addSub(&sub)
	}
	return parent.subs[subName]
}
