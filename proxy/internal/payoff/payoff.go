// Package payoff decides which misses are worth a fill.
//
// A fill costs Redis several reads' worth of CPU, so it pays only if hits follow. Misses are sorted
// into classes by what their key did lately, and each class is judged by the fate of its own fills.
// Above the classes stands one balance, of what all hits have spared Redis less what all fills have cost.
// What the balance cannot hold is saved for a new start after heavy writes, and then buys the hits
// that plain LRU would have.
package payoff

import (
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// What things cost Redis, in CPU time. Only their ratios matter.
const (
	fillCost    = 5 * time.Microsecond  // two more commands, a place in the tracking table, an invalidation
	commandCost = 400 * time.Nanosecond // a small read in a long pipeline
	roundCost   = 6 * time.Microsecond  // the system calls for whatever a client sends at once
)

const (
	// probeEvery is how many misses of a class that does not pay are passed over for one that fills
	// all the same. That is how the class is found to pay again.
	probeEvery = 512
	// The bounds of a class's trust, and where it starts, in fills that may die unread.
	minTrust, firstTrust, maxTrust = -64, 6, 256
)

// account is an amount of Redis's CPU time, kept within bounds.
type account struct {
	value       atomic.Int64
	least, most time.Duration
}

func (a *account) init(least, first, most time.Duration) {
	a.least, a.most = least, most
	a.value.Store(int64(first))
}

func (a *account) get() time.Duration { return time.Duration(a.value.Load()) }

// add returns the part of amount that the bounds leave over.
func (a *account) add(amount time.Duration) time.Duration {
	for {
		old := a.get()
		sum := min(max(old+amount, a.least), a.most)
		if sum == old || a.value.CompareAndSwap(int64(old), int64(sum)) {
			return old + amount - sum
		}
	}
}

// A class pays if filling now beats waiting for the key's next read. That gains one hit if the read
// comes, and loses one fill if it does not. Both accounts add up just that.
type classAccounts struct {
	// credit is charged at the fill and repaid at the first hit. It is large, because that hit may
	// be a whole cache of fills away, and it stops keys that are never read again.
	credit account
	// trust is charged only when a fill is known to be lost. It is small, and stops keys that are
	// written after each read.
	trust account
}

// Judge is safe for concurrent use. A nil Judge admits every miss.
type Judge struct {
	history history
	classes [Classes]classAccounts
	balance account
	// reserve refills the balance when heavy writes end. It must be earned back before it can do so again.
	reserve account
	// surplus is CPU time for fills that gain hits, but cost Redis more than those spare it.
	surplus atomic.Int64
	phase   phase
	recency recency
	random  func() uint32

	price     price
	replyCost atomic.Int64 // what a reply adds to that, on average
}

// NewJudge returns a Judge for a cache of size keys, which it lets fill once on faith.
func NewJudge(size int) *Judge {
	j := &Judge{history: newHistory(size), random: rand.Uint32}
	whole := time.Duration(min(size, 1<<30)) * fillCost
	for i := range j.classes {
		credit := whole / 4
		if i == 0 || Class(i).fate() == used { // a whole cache may be filled, or expire, at once
			credit = whole
		}
		j.classes[i].credit.init(0, credit, whole)
		trust := firstTrust * fillCost
		if Class(i).fate() == wasted && !Class(i).Repeated() { // such keys have only ever been written after a read
			trust = fillCost
		}
		j.classes[i].trust.init(minTrust*fillCost, trust, maxTrust*fillCost)
	}
	j.balance.init(-whole/4, whole+whole/4, whole+whole/4)
	j.reserve.init(0, whole+whole/2, whole+whole/2)
	j.recency.init(size)
	j.price.set(1, 1)
	return j
}

// Miss records a miss of the key with the given hash, and reports whether it should fill.
func (j *Judge) Miss(hash uint64) (class Class, fill bool) {
	if j == nil {
		return Class(1), true
	}
	class = j.history.read(hash)
	j.recency.read(hash, class == 0)
	return class, j.pays(class) || j.affords(class) || j.random()%probeEvery == 0
}

func (j *Judge) pays(class Class) bool {
	floor := time.Duration(0)
	if class.hot() { // the overdraft is kept for them, so that other keys cannot crowd them out
		floor = j.balance.least
	}
	accounts := &j.classes[class]
	return accounts.trust.get() > 0 && accounts.credit.get() >= fillCost && j.balance.get() > floor
}

func (j *Judge) affords(class Class) bool {
	return j.surplus.Load() > 0 && j.classes[class].trust.get() > 0
}

// Filled charges for a fill, and reports whether it is time to Reprice.
func (j *Judge) Filled(class Class) bool {
	if j == nil {
		return false
	}
	if j.affords(class) && !j.pays(class) {
		j.surplus.Add(-int64(fillCost))
	} else {
		j.balance.add(-fillCost)
	}
	j.classes[class].credit.add(-fillCost)
	return j.phase.fills.Add(1)%repriceEvery == 0
}

// Followed charges for a fill that goes with another, which is judged for both.
func (j *Judge) Followed() { j.Charge(fillCost) }

// Charge records something else that caching has cost Redis.
func (j *Judge) Charge(cost time.Duration) {
	if j != nil {
		j.balance.add(-cost)
	}
}

// Used records the first hit on what a fill brought.
func (j *Judge) Used(hash uint64, class Class, reply string) {
	if j == nil {
		return
	}
	extra := costOfReply(reply)
	mean := j.replyCost.Load()
	j.replyCost.Store(mean + (int64(extra)-mean)/16)
	worth := j.price.get() + extra
	j.classes[class].credit.add(fillCost + worth)
	j.classes[class].trust.add(worth)
	j.recency.read(hash, false)
	j.history.settle(hash, used)
}

// costOfReply is what Redis spends on a reply beyond a small one's. It copies a string, but builds
// anything else element by element.
func costOfReply(reply string) time.Duration {
	if reply == "" || reply[0] == '$' {
		return time.Duration(len(reply)/2) * time.Nanosecond
	}
	return time.Duration(len(reply)*4) * time.Nanosecond
}

// Wasted records that a fill was outdated before any hit, or could not be stored.
func (j *Judge) Wasted(hash uint64, class Class) {
	if j != nil {
		j.classes[class].trust.add(-fillCost)
		j.history.settle(hash, wasted)
		j.phase.outdated.Add(1)
	}
}

// Outlived records that an entry which had hits is gone, because its key changed.
func (j *Judge) Outlived(hash uint64) {
	if j != nil {
		j.history.settle(hash, used)
		j.phase.outdated.Add(1)
	}
}

// Changed records a write to a key.
func (j *Judge) Changed(hash uint64) {
	if j != nil {
		j.history.changed(hash)
	}
}

// Prefetch makes it cheaper to record something about a key.
func (j *Judge) Prefetch(hash uint64) {
	if j != nil {
		j.history.cell(hash).Load()
	}
}

// Review is called once a second, by one goroutine.
func (j *Judge) Review(total Traffic) {
	if j == nil {
		return
	}
	recent := j.price.review(total)
	// A quarter of the saving is kept back, for errors in the costs above. The share of the forwarded
	// commands pays for the probes. Paying at each hit instead lets more fills through than the benchmark "cost-flat" allows.
	saved := time.Duration(recent.Hits) * j.Worth()
	over := j.balance.add(saved*3/4 + time.Duration(recent.Forwarded)*j.price.get()/40)
	over = j.reserve.add(over)
	if j.phase.review(total.commands()) {
		j.startAnew()
	}
	j.grantSurplus(over, saved/4)
	// Light traffic brings few probes, so time alone buys each class another try.
	for i := range j.classes {
		accounts := &j.classes[i]
		accounts.credit.add(fillCost)
		if trust := accounts.trust.get(); trust <= 0 {
			accounts.trust.add(fillCost/2 - trust/2)
		}
	}
}

// startAnew forgets what writes have taught, since a hit in a deep pipeline or an MGET earns so little
// that the accounts would take many seconds to recover.
func (j *Judge) startAnew() {
	for i := range j.classes {
		accounts := &j.classes[i]
		accounts.credit.add(accounts.credit.most)
		accounts.trust.add(max(0, firstTrust*fillCost-accounts.trust.get()))
	}
	loan := j.reserve.get()
	j.reserve.add(j.balance.add(loan) - loan)
}

// grantSurplus takes what the accounts have no room for, and the part of the saving that was kept back.
func (j *Judge) grantSurplus(over, keptBack time.Duration) {
	if !j.recency.review() || !j.phase.calm {
		j.surplus.Store(0)
		return
	}
	// Without pipelines there is room for errors anyway: these fills bring no invalidation, and the
	// commands of many clients share Redis's system calls.
	if j.Worth() >= fillCost {
		over += keptBack
	}
	j.surplus.Store(int64(min(time.Duration(j.surplus.Load())+over, max(2*over, j.balance.most))))
}
