package dedicated

import (
	"bytes"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	// maxSpares is the most idle connections that a Pool keeps to one node.
	maxSpares = 64
	// spareLife is how long it keeps each.
	spareLife = 30 * time.Second
)

// Pool keeps the connections that clients have given back. It is safe for concurrent use.
type Pool struct {
	setups setups

	mu       sync.Mutex                // guards the fields below
	spares   map[*backend.Node][]*conn // the most recently used last
	kept     map[backend.Login]*keptLogin
	returned chan struct{} // closed when the next one is given back
}

// take returns the spare that is closest to a profile. It may differ in its database, protocol and name.
// It returns nil if there is none.
func (p *Pool) take(node *backend.Node, want *backend.Profile) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	spares, best, least := p.spares[node], -1, math.MaxInt
	for i, c := range spares {
		if !c.has(want.Login) || c.profile.Modes != want.Modes || !slices.EqualFunc(c.profile.Extras, want.Extras, bytes.Equal) {
			continue
		}
		if changes := len(changesTo(&c.profile, want)); changes <= least {
			best, least = i, changes
		}
	}
	if best < 0 {
		return nil
	}
	c := spares[best]
	p.spares[node] = slices.Delete(spares, best, best+1)
	return c
}

func (p *Pool) put(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.add(c)
}

// add needs mu.
func (p *Pool) add(c *conn) {
	if p.spares == nil {
		p.spares = map[*backend.Node][]*conn{}
	}
	c.idleSince = clock.Now()
	p.spares[c.node] = append(p.spares[c.node], c)
	if spares := p.spares[c.node]; len(spares) > maxSpares {
		oldest := slices.IndexFunc(spares, func(c *conn) bool { return !p.isKept(c) })
		spares[oldest].pipe.Close()
		p.spares[c.node] = slices.Delete(spares, oldest, oldest+1)
	}
	if p.returned != nil {
		close(p.returned)
		p.returned = nil
	}
}

func (p *Pool) nextReturn() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.returned == nil {
		p.returned = make(chan struct{})
	}
	return p.returned
}

// Expire closes the spares that have gone unused for long, apart from those that are kept.
func (p *Pool) Expire(now clock.Time) {
	for _, c := range p.takeWhere(func(c *conn) bool {
		if p.isKept(c) {
			c.pipe.KeepAlive(now)
			return false
		}
		return !c.pipe.Open() || now-c.idleSince > spareLife
	}) {
		c.pipe.Close()
	}
}

// takeWhere calls match with mu held.
func (p *Pool) takeWhere(match func(*conn) bool) (taken []*conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for node, spares := range p.spares {
		var left []*conn
		for _, c := range spares {
			if match(c) {
				taken = append(taken, c)
			} else {
				left = append(left, c)
			}
		}
		p.spares[node] = left
		if left == nil {
			delete(p.spares, node)
		}
	}
	return taken
}

// Spares returns the number of idle connections to a node.
func (p *Pool) Spares(node *backend.Node) (count int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.spares[node] {
		if c.pipe.Open() {
			count++
		}
	}
	return count
}
