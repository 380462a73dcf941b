package dedicated

import (
	"slices"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// Redis goes on serving a connection whose password has been replaced, but no new one can be opened with it.
// So the Pool keeps a spare on each node for a login that has clients, and they take turns on it if they must.

const (
	// maxKept bounds the logins that are kept, since a user without a password takes any number.
	maxKept = 16
	// spareWait is how long a client whose login opens no connection waits for another to give one back.
	spareWait = time.Second
	// stockLife takes the place of spareLife for a spare that no client has used yet.
	stockLife = 5 * time.Second
)

// keptLogin is guarded by the Pool's mu.
type keptLogin struct {
	clients int
	left    clock.Time // when a client last left
	refused bool       // it opens no more connections
}

// KeepLogin has the client's login kept, in place of its former one. It returns when the spares are open.
func (s *Set) KeepLogin(nodes []*backend.Node) {
	login := s.mode.Login
	if s.client == nil || login == s.kept {
		return
	}
	s.releaseLogin()
	if !login.Given || !s.pool.keep(login) {
		return
	}
	s.kept = login
	s.pool.stock(login, nodes)
}

// LoginKept reports whether a connection that the client gives back will stay open for it.
func (s *Set) LoginKept() bool { return s.kept.Given }

func (s *Set) releaseLogin() {
	if !s.LoginKept() {
		return
	}
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	k := s.pool.kept[s.kept]
	k.clients, k.left, s.kept = k.clients-1, clock.Now(), backend.Login{}
}

// awaitSpare returns nil if no connection that the client can use is given back in time.
func (s *Set) awaitSpare(node *backend.Node) *conn {
	timeout := time.After(spareWait)
	for {
		returned := s.pool.nextReturn()
		if c := s.borrow(node); c != nil {
			return c
		}
		select {
		case <-returned:
		case <-timeout:
			return nil
		}
	}
}

func (p *Pool) keep(login backend.Login) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.kept == nil {
		p.kept = map[backend.Login]*keptLogin{}
	}
	if p.kept[login] == nil && len(p.kept) < maxKept {
		p.kept[login] = new(keptLogin)
	}
	k := p.kept[login]
	if k != nil {
		k.clients, k.refused = k.clients+1, false
	}
	return k != nil
}

// stock opens a spare on each node that is up and has none of this login, and waits for them.
func (p *Pool) stock(login backend.Login, nodes []*backend.Node) {
	var opened []*conn
	p.mu.Lock()
	for _, node := range nodes {
		if node.Up() && !slices.ContainsFunc(p.spares[node], func(c *conn) bool { return c.has(login) }) {
			c := &conn{node: node, profile: backend.Profile{Login: login}}
			c.connect(c.profile, true)
			p.add(c)
			c.idleSince -= spareLife - stockLife
			opened = append(opened, c)
		}
	}
	p.mu.Unlock()
	for _, c := range opened {
		refused := backend.FailureOf(c.pipe.AwaitOpen()) == backend.Refused
		p.mu.Lock()
		if k := p.kept[login]; k != nil && refused {
			k.refused = true
		}
		p.mu.Unlock()
	}
}

func (c *conn) has(login backend.Login) bool { return c.profile.Login == login && c.pipe.Open() }

// isKept reports whether c is the newest spare of a login that has clients. The caller holds mu.
func (p *Pool) isKept(c *conn) bool {
	k := p.kept[c.profile.Login]
	if k == nil || k.clients == 0 {
		return false
	}
	for _, other := range slices.Backward(p.spares[c.node]) {
		if other.has(c.profile.Login) {
			return other == c
		}
	}
	return false
}

// Restock replaces the kept spares that were lost or are lent, while their logins still work.
func (p *Pool) Restock(now clock.Time, nodes []*backend.Node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for login, k := range p.kept {
		switch {
		case k.clients == 0 && now-k.left > spareLife:
			delete(p.kept, login)
		case k.clients > 0 && !k.refused:
			go p.stock(login, nodes) // it ends with the dials, which end with their nodes
		}
	}
}
