package command

import (
	"slices"
	"strings"
)

// This file names the reads that are cached. A test holds it against every command that Redis flags readonly.

// Form is how the reply to a cacheable read is kept.
type Form uint8

// The forms.
const (
	OneEntry     Form = iota // as it is, under its first argument
	PerKey                   // as GET's entry for each key
	Joint                    // as entries of all its keys, which hold only together
	Seconds                  // as the time at which its key expires
	Milliseconds             // likewise
)

// CacheIDs with a meaning of their own.
const (
	// GetID is that of GET, whose entries MGET shares.
	GetID = 1
	// JointID is that of all entries that hold only together. Their arguments tell them apart.
	JointID         = 255
	firstUnrefilled = 128
)

// Refilled reports whether a hot key's refill can renew the entries with a CacheID.
func Refilled(id uint8) bool { return id < firstUnrefilled }

// The reads whose reply depends only on their arguments and on one key.
var (
	refilledReads = strings.Fields(`get mget getex exists type strlen getrange substr getbit bitcount bitpos bitfield_ro
		expiretime pexpiretime hget hmget hgetall hkeys hvals hlen hexists hstrlen lrange lindex llen lpos
		smembers sismember smismember scard sinter sunion sdiff
		zrange zrangebyscore zrangebylex zrevrange zrevrangebyscore zrevrangebylex
		zscore zmscore zrank zrevrank zcard zcount zlexcount xlen xrange xrevrange
		geodist geohash geopos geosearch georadius_ro georadiusbymember_ro`)
	// TDIGEST.INFO is missing because the other reads of a t-digest change what it shows.
	unrefilledReads = strings.Fields(`ttl pttl digest
		arcount arget argetrange argrep arlastitems arlen armget arnext arop arscan
		vcard vdim vemb vgetattr vinfo vismember vlinks vrange vsim
		json.get json.type json.strlen json.arrindex json.arrlen json.objkeys json.objlen json.resp
		bf.exists bf.mexists bf.card bf.info cf.exists cf.mexists cf.count cf.info cms.query cms.info
		topk.query topk.count topk.list topk.info
		tdigest.min tdigest.max tdigest.quantile tdigest.cdf tdigest.rank tdigest.revrank
		tdigest.byrank tdigest.byrevrank tdigest.trimmed_mean`)
)

// The reads whose reply depends only on their arguments and on all the keys that they name.
const (
	jointReads       = "sintercard zinter zintercard zunion zdiff lcs json.mget"
	jointWithSeveral = "exists sinter sunion sdiff"
)

var fieldReads = map[Fields]string{
	NamedFields: "hget hmget hexists hstrlen", FieldNames: "hkeys", FieldValues: "hvals", FieldPairs: "hgetall",
	FieldCount: "hlen", AnyField: "exists type ttl pttl expiretime pexpiretime",
}

func (t *Table) addReads() {
	cache := func(name string, id int, form Form) {
		if s := t.specs[name]; s != nil && s.Class == Plain && s.Pure {
			s.Class, s.CacheID, s.Form = Cacheable, uint8(id), form
		}
	}
	t.each("getex", func(s *Spec) { s.Pure, s.Effect, s.FlaggedWrite = true, NoEffect, true }) // see refineReads
	for i, name := range refilledReads {
		cache(name, GetID+i, OneEntry)
	}
	for i, name := range unrefilledReads {
		cache(name, firstUnrefilled+i, OneEntry)
	}
	for name := range strings.FieldsSeq(jointReads) {
		cache(name, JointID, Joint)
	}
	for name, form := range map[string]Form{"mget": PerKey, "ttl": Seconds, "pttl": Milliseconds} {
		t.each(name, func(s *Spec) { s.Form = form })
	}
	// In releases from before December 2024, CMS.INCRBY changes its key without Redis's knowledge.
	t.each("cms.query cms.info", func(s *Spec) { s.Unreported = true })
	if t.hasAny(expiringFields) {
		for fields, names := range fieldReads {
			t.each(names, func(s *Spec) { s.Fields = fields })
		}
	}
}

func (t *Table) refineReads() {
	more := func(args [][]byte) bool { return len(args) != 2 }
	t.when(jointWithSeveral, more, func(s *Spec) { s.CacheID, s.Form = JointID, Joint })
	t.when("getex", more, func(s *Spec) { s.Class, s.Pure, s.Effect = Plain, false, NamedKeys })
	// A replica builds these structures by itself, with chance or timing in it, so its estimates may differ.
	for name, s := range t.specs {
		if startsWithAny(name, []string{"topk.", "tdigest.", "cf."}) || slices.Contains(vectorSets, name) {
			s.Replicable = false
		}
	}
}

// Cached returns the Spec that has a CacheID, if that is Refilled, or else nil.
func (t *Table) Cached(id uint8) *Spec {
	if i := int(id - GetID); i < len(refilledReads) {
		return t.specs[refilledReads[i]]
	}
	return nil
}

// ReadsData reports whether the command reads keys, be they named or not. PING is Pure, but reads none.
func (s *Spec) ReadsData() bool { return s.readOnly || s.Class == Cacheable }

// Uncached returns the Spec of the same read when it must go to Redis.
func (s *Spec) Uncached() *Spec {
	other := *s
	other.Class, other.Verb, other.refine = Plain, Other, nil
	return &other
}

// ReadOnlyTransaction describes a MULTI, cacheable reads and an EXEC, taken as one command.
var ReadOnlyTransaction = &Spec{Name: "transaction", Class: Cacheable, Known: true, Pure: true}

// What is known of modules, by the start of their commands' names. None of these waits for another client, or keeps state
// on its connection.
var (
	// dataModules work on the keys that they name, as Redis's own commands do.
	dataModules = []string{"json.", "bf.", "cf.", "cms.", "topk.", "tdigest."}
	vectorSets  = strings.Fields("vadd vrem vsetattr vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vsim")
	// queryModules may run long, and may change keys that they do not name.
	queryModules = []string{"ft.", "ts."}
)

func startsWithAny(name string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

func isOfDataModule(name string) bool {
	return startsWithAny(name, dataModules) || slices.Contains(vectorSets, name)
}

// addModules corrects what modules say of their commands.
func (t *Table) addModules() {
	t.each("cf.compact", func(s *Spec) { s.Pure, s.Effect = false, NamedKeys })
	t.each("json.mget", func(s *Spec) { s.keys = []keySpec{{begin: 1, last: -2, step: 1}} }) // it names only the first
}
