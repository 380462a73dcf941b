package payoff

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// repriceEvery is after how many fills a Judge looks whether its price of a hit still fits the traffic.
const repriceEvery = 512

// Traffic is the proxy's counts since its start.
type Traffic struct {
	Hits, Forwarded uint64
	Rounds          uint64 // times that a client was answered, however many commands it had sent
}

func (t Traffic) commands() uint64 { return t.Hits + t.Forwarded }

func (t Traffic) since(earlier Traffic) Traffic {
	return Traffic{t.Hits - earlier.Hits, t.Forwarded - earlier.Forwarded, t.Rounds - earlier.Rounds}
}

// price is the worth of a hit with a small reply, as recent traffic shows it.
type price struct {
	worth atomic.Int64
	full  atomic.Int64 // if all other reads hit too

	mu       sync.Mutex // guards the fields below
	reviewed Traffic
	basis    uint64 // how many commands worth rests on
}

func (p *price) get() time.Duration { return time.Duration(p.worth.Load()) }

// review returns the traffic since the last review.
func (p *price) review(total Traffic) Traffic {
	p.mu.Lock()
	defer p.mu.Unlock()
	recent := total.since(p.reviewed)
	p.reviewed = total
	p.follow(recent)
	return recent
}

// follow needs mu.
func (p *price) follow(recent Traffic) {
	p.basis = recent.commands()
	if commands := float64(p.basis); commands > 0 && recent.Rounds > 0 {
		p.set(min(1, float64(recent.Hits)/commands), max(1, commands/float64(recent.Rounds)))
	}
}

func (p *price) set(hitShare, pipeline float64) {
	p.worth.Store(int64(worthOfHit(hitShare, pipeline)))
	p.full.Store(int64(worthOfHit(1, pipeline)))
}

// Reprice does not wait for the next Review if traffic has leapt. In that second, deep pipelines would fill the whole
// cache at the price of single commands, and each write would then search those keys in Redis's tracking table.
func (j *Judge) Reprice(total Traffic) {
	p := &j.price
	p.mu.Lock()
	defer p.mu.Unlock()
	if total.commands() > p.reviewed.commands()+2*p.basis {
		p.follow(total.since(p.reviewed))
	}
}

// worthOfHit counts a hit's part of the round only as far as the rest of the round hits too, since one
// forwarded command costs Redis all the system calls. The floor lets a cache that has no hits start.
func worthOfHit(hitShare, pipeline float64) time.Duration {
	spared := math.Pow(max(hitShare, 0.25), pipeline-1) / pipeline
	return commandCost + time.Duration(spared*float64(roundCost))
}

// Worth returns the CPU time that a hit spares Redis, on average.
func (j *Judge) Worth() time.Duration {
	if j == nil {
		return commandCost + roundCost
	}
	return j.price.get() + time.Duration(j.replyCost.Load())
}

// FullWorth returns what Worth would be if all reads hit. In pipelines that is more.
func (j *Judge) FullWorth() time.Duration {
	if j == nil {
		return commandCost + roundCost
	}
	return time.Duration(j.price.full.Load() + j.replyCost.Load())
}
