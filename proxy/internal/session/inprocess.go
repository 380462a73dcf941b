package session

import (
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/web"
)

// inProcess is a session without a socket, through which HTTP reads take the path of any other.
type inProcess struct {
	session  *session
	raw, out []byte
}

// Connect returns a session without a socket, and whether there was room for it.
func (h *Host) Connect() (web.Client, bool) {
	s := h.newSession(nil)
	h.clients.enter(s, h.Settings.Load().MaxClients)
	return &inProcess{session: s}, !s.ending
}

func (c *inProcess) Do(args ...string) []byte {
	s := c.session
	if s.ending {
		return s.farewell
	}
	defer s.abandonRound() // after a panic, which the HTTP server will log
	c.raw = resp.AppendCommand(c.raw[:0], args...)
	s.beginRound()
	s.dispatch(c.raw)
	s.flush()
	s.send()
	c.out = append(append(backend.Recycle(c.out), s.out...), s.farewell...)
	s.out = backend.Recycle(s.out)
	s.endRound()
	return c.out
}

func (c *inProcess) Close() { c.session.close() }
