package stats

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/glob"
)

// Reason is why a read waited for Redis.
type Reason uint8

// The reasons. Those up to KeyUnprofitable say why the cache did not hold a reply that it could have.
const (
	KeyNew Reason = iota // or not known yet
	KeyWritten
	KeyExpired
	KeyEvicted
	KeyDropped
	OtherArguments
	WithOthers // another read of its key has just missed, or another key of its command or transaction does
	KeyUnprofitable

	KeyExcluded
	NoBudget
	NoTracking
	SameInFlight
	BeingWritten
	ReplyTooLarge
	ReplyIsError
	NeverCached
	InTransaction
	ClientHasState
	AfterScript // a hit, but one that waited for Redis
	reasons
)

// explanations has each reason's name, and what would help. PATTERN stands for the keys.
var explanations = [reasons]struct{ name, advice string }{
	KeyNew: {"first_read", "Each key misses at its first read, or its first in a very long time. " +
		"Only the second kind gains from a larger --size; see size_curve."},
	KeyWritten: {"written", "They change between reads. If a value may be a second old, " +
		"set --cache-rule 'PATTERN consistency=ttl ttl=1s'."},
	KeyExpired: {"expired", "They expire between reads. Raise --ttl or their rule's ttl, or the keys' own expiry if that is shorter."},
	KeyEvicted: {"evicted", "They are read again, but the cache is full. Raise --size or --max-memory; size_curve shows the gain."},
	KeyDropped: {"dropped", "A flush or a lost connection to Redis dropped them; see the log. With --consistency ttl every script does too. " +
		"If your scripts write only the keys that they declare, set --scripts-declare-keys."},
	OtherArguments: {"arguments", "The same key is read with ever new arguments. " +
		"Each has its own entry, so read it the same way each time."},
	WithOthers: {"together", "They miss along with other reads: those of the same key, or of the other keys of their command " +
		"or transaction. Follow the advice for those, or read these apart."},
	KeyUnprofitable: {"unprofitable", "Their hits would spare Redis less than tracking them costs. If a value may be a second old, " +
		"--cache-rule 'PATTERN consistency=ttl ttl=1s' caches them without tracking."},
	KeyExcluded: {"excluded", "--cache-include, --cache-exclude, --caching off or --size 0 keeps them out."},
	NoBudget:    {"budget", "Redis may track no more keys. Raise --tracking-budget."},
	NoTracking: {"untracked", "Tracking is lost or refused, the user may not run PTTL, or a long command shares their pipeline. " +
		"See the log, and the user's rights."},
	SameInFlight:  {"in_flight", "The same read was on its way to Redis already. Most such reads share its reply, so nothing is needed."},
	ReplyTooLarge: {"too_large", "A reply may take a sixteenth of --max-memory. Raise that, or read less at once."},
	ReplyIsError:  {"error", "Redis answers with an error, which is never cached. Check the key's type and the user's rights."},
	NeverCached: {"uncacheable", "This command is not cached, since its reply may change while its keys do not. " +
		"Use a cached read in its place, such as HGETALL for HSCAN. If it is a read-only script or a module's read " +
		"that depends only on its keys, name it in --cache-commands."},
	InTransaction: {"transaction", "Their transaction has more than cached reads, or follows a WATCH. " +
		"Give the reads a transaction or a pipeline of their own."},
	ClientHasState: {"client_state", "Their connection has a WATCH, a subscription or its own tracking. Read on another connection."},
	AfterScript: {"scripts", "They hit, but first wait for Redis, since a script may have changed any key. " +
		"If your scripts write only the keys that they declare, set --scripts-declare-keys."},
}

// Reason returns why a read with this cause missed, as far as the cause tells.
func (s Skip) Reason() Reason {
	return [skips]Reason{
		Unprofitable: KeyUnprofitable, Excluded: KeyExcluded, OverBudget: NoBudget, Untracked: NoTracking,
		InFlight: SameInFlight, Changing: BeingWritten, Unfit: ReplyTooLarge,
	}[s]
}

// usage is an estimate of the recent commands of one pattern or name.
type usage struct {
	reads, hits, writes, bytes float64
	// misses are by the reason that showed at once. Those that merely found no entry are under KeyNew.
	misses [reasons]float64
	// losses say what became of the entry between two reads of a key, and so explain some of those.
	losses [KeyUnprofitable + 1]float64
	// alongside are those of them that came WithOthers.
	alongside float64
}

func (u *usage) commands() float64 { return u.reads + u.writes }

func (u *usage) count(s *Sample) {
	weight := float64(s.Weight)
	u.bytes += weight * float64(s.Bytes)
	if s.Write {
		u.writes += weight
		return
	}
	u.reads += weight
	switch {
	case s.Hit && s.Reason == AfterScript:
		u.hits += weight
		u.misses[AfterScript] += weight
	case s.Hit:
		u.hits += weight
	case s.Reason == WithOthers:
		u.misses[KeyNew] += weight
		u.alongside += weight
	case s.Reason <= KeyUnprofitable && s.Reason != OtherArguments:
		u.misses[KeyNew] += weight
	default:
		u.misses[s.Reason] += weight
	}
}

func (u *usage) add(other *usage) { u.addScaled(other, 1) }

func (u *usage) halve() { u.addScaled(u, -0.5) }

func (u *usage) addScaled(other *usage, factor float64) {
	u.reads += factor * other.reads
	u.hits += factor * other.hits
	u.writes += factor * other.writes
	u.bytes += factor * other.bytes
	u.alongside += factor * other.alongside
	for i, n := range other.misses {
		u.misses[i] += factor * n
	}
	for i, n := range other.losses {
		u.losses[i] += factor * n
	}
}

// mostAlongside is how many further misses one miss may account for. The rest have their cause in another row.
const mostAlongside = 10

// mainReason returns the reason for the most misses, and how many misses there were in all.
func (u *usage) mainReason() (main Reason, all float64) {
	misses, lost := u.misses, 0.0
	for _, n := range u.losses {
		lost += n
	}
	explained := min(lost, misses[KeyNew])
	alongside := min(u.alongside, misses[KeyNew]-explained)
	// Of the reads that a write has made miss, only the first shows why. The others share in the reasons of those first ones.
	first, scale := misses[KeyNew]-alongside, 1.0
	shared := min(alongside, mostAlongside*first)
	if first > 0 {
		scale += shared / first
	}
	misses[KeyNew], misses[WithOthers] = scale*(first-explained), alongside-shared
	for reason, n := range u.losses {
		if n > 0 {
			misses[reason] += scale * explained * n / lost
		}
	}
	misses[KeyWritten] += misses[BeingWritten]
	misses[BeingWritten] = 0
	for reason, n := range misses {
		all += n
		if n > misses[main] {
			main = Reason(reason)
		}
	}
	return main, all
}

// Row is one line of the report. Its figures are estimates.
type Row struct {
	Name    string // a pattern or a command
	Example string // a key that the pattern matches
	// Bytes are those of the commands and their replies.
	Reads, Hits, Writes, Bytes int64
	// Reason and Advice are empty if next to no read missed.
	Reason, Advice string
}

// The shares of the reads below which misses are not worth any advice, and hits are not worth their fills.
const fewMisses, fewHits = 0.02, 0.05

func (u *usage) row(name, pattern string) Row {
	whole := func(n float64) int64 { return int64(math.Round(n)) }
	row := Row{Name: name, Reads: whole(u.reads), Hits: whole(u.hits), Writes: whole(u.writes), Bytes: whole(u.bytes)}
	if reason, misses := u.mainReason(); misses > fewMisses*u.reads {
		row.Reason = explanations[reason].name
		row.Advice = explanations[reason].advice
		if reason == KeyNew && u.hits < fewHits*u.reads {
			row.Advice += " If these keys are never read again, --cache-exclude 'PATTERN' spares Redis their fills."
		}
		row.Advice = strings.ReplaceAll(row.Advice, "PATTERN", pattern)
	}
	return row
}

// warnOfOverlaps adds to each advice whose pattern reaches beyond its row, as user:* takes in user:*:balance.
// It does not name the other rows, which the reader may have no right to see.
func warnOfOverlaps(rows []Row) []Row {
	for i := range min(len(rows), MaxHotKeys) {
		row := &rows[i]
		takesIn := func(other Row) bool { return other.Name != row.Name && glob.Match(row.Name, []byte(other.Example)) }
		if strings.Contains(row.Advice, "'"+row.Name) && slices.ContainsFunc(rows, takesIn) {
			row.Advice += " Take care: that pattern also matches the keys of other rows."
		}
	}
	return rows
}

func busiestFirst(rows []Row) []Row {
	slices.SortFunc(rows, func(a, b Row) int {
		return cmp.Or(cmp.Compare(b.Reads+b.Writes, a.Reads+a.Writes), cmp.Compare(a.Name, b.Name))
	})
	return rows
}
