package replica

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// keptProofs covers the age of a heartbeat's answer.
const keptProofs = 256

var replicasMade atomic.Uint32

// replica measures one node against its primary.
type replica struct {
	router *Router
	number uint32
	node   *backend.Node
	stop   context.CancelFunc
	marked chan struct{} // its primary has a new mark
	listed clock.Time    // when it was last named as a replica; for Router.review alone
	state  atomic.Pointer[State]
	silent atomic.Bool // a probe has long been unanswered
	reads  atomic.Uint64

	mu     sync.Mutex // guards proofs
	proofs []proof    // oldest first
}

// proof says that from one time on the replica was known to have its primary's writes up to another.
type proof struct{ known, proven clock.Time }

// State is what one probe has shown of a replica. It never changes.
type State struct {
	replica  *replica
	primary  *primary // nil if it follows none of ours
	out      stats.LeftOut
	asked    clock.Time
	proven   clock.Time
	lag      time.Duration
	rights   *rights         // the primary's, when they were last compared
	same     map[string]bool // for each of their users, whether the replica has the same rules
	outdated chan struct{}   // closed when there is a newer State
}

// Node returns the replica.
func (s *State) Node() *backend.Node { return s.replica.node }

// leftOut returns why the replica serves no reads, or "".
func (s *State) leftOut(now clock.Time) stats.LeftOut {
	switch {
	case s.out != "":
		return s.out
	case s.replica.silent.Load():
		return stats.ReplicaSilent
	case s.proven == 0 || min(s.proven, s.rights.asked) < now-s.replica.router.opts.Lease:
		return stats.ReplicaLagging
	}
	return ""
}

func (s *State) serves(user string, now clock.Time) bool {
	same, known := s.same[user]
	if !known {
		s.primary.wantUser(user)
	}
	return same && s.leftOut(now) == ""
}

func (r *Router) startReplica(ctx context.Context, addr string, cluster bool) *replica {
	re := &replica{router: r, number: replicasMade.Add(1), marked: make(chan struct{}, 1)}
	re.state.Store(&State{replica: re, out: stats.ReplicaDown, rights: new(rights), outdated: make(chan struct{})})
	opts := r.opts.Topology.NodeOptions(addr)
	// A read may wait for a dial and then for its reply, and both must be over within the lease.
	opts.Timeout = min(opts.Timeout, r.opts.Lease/2)
	opts.Slots = nil // a primary that loses one drops its replicas' entries too
	opts.Replica = &backend.Replica{
		Number: re.number, Cluster: cluster, AsOf: re.asOf,
		CatchUp: func(since clock.Time) bool { return re.catchUp(since, clock.Now()+patience) },
	}
	re.node = backend.NewNode(addr, opts)
	ctx, re.stop = context.WithCancel(ctx)
	r.running.Go(func() { re.run(ctx) })
	return re
}

func (re *replica) run(ctx context.Context) {
	select {
	case <-re.node.Tried():
	case <-ctx.Done():
	}
	for ctx.Err() == nil {
		state := re.probe(ctx)
		if ctx.Err() != nil {
			break
		}
		re.publish(state)
		if state.out == stats.ReplicaRefused {
			pause(ctx, refusalPause, nil, nil)
		}
		pause(ctx, re.router.idleInterval(), re.marked, nil)
	}
	if p := re.state.Load().primary; p != nil {
		p.disown(re)
	}
	re.node.Follow(nil)
	re.node.Retire()(ctx) // ctx is over, so the reads under way fail at once and go to the primary
}

func (re *replica) probe(ctx context.Context) *State {
	last := re.state.Load()
	s := &State{replica: re, primary: last.primary, asked: clock.Now(), rights: last.rights, same: last.same, outdated: make(chan struct{})}
	var compared *rights
	var users []string
	if last.primary != nil && last.primary.rights.Load() != last.rights {
		compared = last.primary.rights.Load()
		users = compared.users
	}
	silence := time.AfterFunc(re.router.idleInterval()/2, func() { re.silent.Store(true) })
	answer, err := re.node.AskReplication(ctx, users)
	silence.Stop()
	re.silent.Store(false)
	switch {
	case backend.FailureOf(err) == backend.Refused:
		s.out = stats.ReplicaRefused
	case err != nil:
		s.out = stats.ReplicaDown
	case answer.Primary:
		s.out = stats.ReplicaPromoted
	case answer.Loading:
		s.out = stats.ReplicaLoading
	case !answer.Linked:
		s.out = stats.ReplicaUnlinked
	default:
		s.measure(&answer)
	}
	if s.primary != last.primary {
		s.rights, s.same = new(rights), nil
	} else if compared != nil && err == nil {
		s.compare(compared, answer.Rules)
	}
	return s
}

// measure finds the replica's primary by the history that they share, since it may know it under another address.
func (s *State) measure(answer *backend.Replication) {
	for _, p := range *s.replica.router.primaries.Load() {
		var ok bool
		s.proven, s.lag, ok = p.measure(answer.ID, answer.Offset, s.asked)
		if ok {
			s.primary = p
			return
		}
	}
	s.primary, s.out = nil, stats.ReplicaForeign
}

func (s *State) compare(primary *rights, rules []string) {
	s.rights, s.same = primary, map[string]bool{}
	for i, user := range primary.users {
		s.same[user] = rules[i] != "" && rules[i] == primary.rules[i]
	}
}

func (re *replica) publish(s *State) {
	last := re.state.Load()
	if s.primary != last.primary {
		re.changePrimary(last.primary, s.primary)
	}
	if s.out == "" && last.out != "" {
		re.node.Drop() // it may have come back with other data
	}
	if s.out == "" {
		re.addProof(s.proven)
	}
	re.state.Store(s)
	close(last.outdated)

	log := re.router.opts.Logger
	if s.out != "" && last.out == "" {
		log.Warn("a replica is left out", "node", re.node.Addr, "why", s.out)
	} else if s.out == "" && last.out != "" {
		log.Info("following a replica", "node", re.node.Addr, "primary", s.primary.node.Addr)
	}
	for user, same := range s.same {
		if was, known := last.same[user]; !same && (was || !known) {
			log.Warn("a user's reads avoid a replica, because its rights there differ from those on the primary, or cannot be read; "+
				"give both nodes the same ACL, and the user in --redis +acl|getuser", "node", re.node.Addr, "user", user)
			re.node.Drop()
		}
	}
}

func (re *replica) changePrimary(from, to *primary) {
	re.mu.Lock()
	re.proofs = nil
	re.mu.Unlock()
	if from != nil {
		from.disown(re)
	}
	if to == nil {
		re.node.Follow(nil)
		return
	}
	re.node.Follow(to.node)
	to.adopt(re)
	poke(re.marked) // the rights are yet to be compared
}

func (re *replica) addProof(proven clock.Time) {
	re.mu.Lock()
	defer re.mu.Unlock()
	if len(re.proofs) == keptProofs {
		re.proofs = slices.Delete(re.proofs, 0, keptProofs/4)
	}
	re.proofs = append(re.proofs, proof{known: clock.Now(), proven: proven})
}

func (re *replica) asOf(t clock.Time) clock.Time {
	re.mu.Lock()
	defer re.mu.Unlock()
	for _, p := range slices.Backward(re.proofs) {
		if p.known <= t {
			return p.proven
		}
	}
	return 0
}

// catchUp reports whether the replica is proven since a time, and waits for that until the deadline.
func (re *replica) catchUp(since, deadline clock.Time) bool {
	for {
		s := re.state.Load()
		if s.leftOut(clock.Now()) != "" {
			return false
		}
		if s.proven >= since {
			return true
		}
		if s.lag >= patience {
			return false
		}
		poke(s.primary.urgent)
		if !pause(context.Background(), deadline-clock.Now(), s.outdated, nil) {
			return false
		}
	}
}

func (re *replica) report(now clock.Time) stats.Replica {
	s := re.state.Load()
	r := stats.Replica{Node: re.node.Report(), Lag: s.lag, Reads: re.reads.Load(), LeftOut: s.leftOut(now)}
	if s.primary != nil {
		r.Primary = s.primary.node.Addr
	}
	if proven := re.asOf(now); r.LeftOut != "" && proven > 0 {
		r.Lag = max(r.Lag, now-proven)
	}
	servesSomeone := len(s.same) == 0
	for _, same := range s.same {
		servesSomeone = servesSomeone || same
	}
	if s.out == "" && !servesSomeone {
		r.LeftOut = stats.ReplicaOtherRights
	}
	return r
}
