package access

import (
	"sync"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

var cmdPing = resp.Command("PING")

// AnonymousAccess knows whether Redis serves a connection that has not logged in. A lane that was let in
// once stays so when a password is set, so a yes is remembered no longer than a login, except while Redis is
// away and entries outlast that.
type AnonymousAccess struct {
	Logins *Logins
	// WarnOpen, if set, is called the first time that Redis says yes.
	WarnOpen func()

	mu      sync.Mutex // held while asking, so that one answer serves all who came before the question
	asked   clock.Time
	failed  clock.Time
	err     error
	open    bool
	witness witness
}

// Admitted reports whether a client that arrived at the given time is served without a login.
func (a *AnonymousAccess) Admitted(node *backend.Node, arrived clock.Time) (bool, error) {
	came := clock.Now()
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.asked >= arrived {
		return a.open, nil
	}
	stands := a.open && a.witness.stands() && a.Logins.settings.Load().OutlastsOutage(clock.Now()-node.Heard())
	if stands && !node.Up() {
		return true, nil
	}
	if a.failed < came { // otherwise we have just waited for a failure
		a.ask(node)
	}
	if a.err != nil && !stands {
		return false, a.err
	}
	if a.open && a.WarnOpen != nil {
		a.WarnOpen()
		a.WarnOpen = nil
	}
	return a.open, nil
}

func (a *AnonymousAccess) ask(node *backend.Node) {
	asked, witness := clock.Now(), witnessOf(node)
	reply, err := a.Logins.Check(node, backend.Profile{}, cmdPing)
	if err == nil && resp.HasCode(reply, "ERR nearcache") {
		err = backend.RefusalError(node.Addr, reply)
	}
	a.err = err
	if err != nil {
		a.failed = clock.Now()
		return
	}
	a.asked, a.witness, a.open = asked, witness, !resp.HasCode(reply, "NOAUTH")
}
