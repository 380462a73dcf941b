package backend

import (
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// noteLogin takes in Redis's reply to the proxy's own login, and reports whether that was refused.
func (n *Node) noteLogin(reply []byte) (refused bool) {
	if reply == nil || Transient(reply) {
		return false
	}
	refused = resp.IsError(reply)
	if !refused {
		n.loginWorked.Store(true)
	}
	switch before := n.loginRefused.Swap(refused); {
	case refused && !before:
		n.opts.Logger.Warn("Redis refuses the proxy's own login; check the user and password in --redis, --redis-password-file or REDIS_PASSWORD",
			"node", n.Addr, "cause", resp.WithoutEcho(string(resp.Text(reply))))
	case !refused && before:
		n.opts.Logger.Info("Redis accepts the proxy's own login again", "node", n.Addr)
	}
	return refused
}

// renewLogin logs the link in with the current password, because a service that issues tokens closes a
// connection whose token has run out. No other connection stays logged in as the proxy. It reports
// whether it succeeded.
func (n *Node) renewLogin(link *tracker) bool {
	// It is tried elsewhere first: on the link, a failure could go unanswered (see exchange).
	login := n.opts.Login.Current().command()
	reply, err := n.Check(Profile{}, login)
	if err != nil || n.noteLogin(reply) || resp.IsError(reply) {
		return false
	}
	r := link.Do(login, 1)
	// Lanes that were opened while the login was refused could not turn tracking on.
	n.retire(func(_ laneKey, l *Lane) bool { return l.untracked.Load() })
	return r.Err == nil && !resp.IsError(r.Reply(0))
}

func (n *Node) loginState() stats.Login {
	switch refused, worked := n.loginRefused.Load(), n.loginWorked.Load(); {
	case refused && worked:
		return stats.LoginExpired
	case refused:
		return stats.LoginRefused
	case worked:
		return stats.LoginOK
	}
	return stats.LoginNone
}
