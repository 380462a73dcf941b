package proxy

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

func (s *Server) connectInProcess() (web.Client, bool) {
	session := s.newSession(nil)
	s.clients.enter(session, s.cfg.MaxClients)
	return &inProcess{session: session}, !session.ending
}

func (c *inProcess) Do(args ...string) []byte {
	s := c.session
	if s.ending {
		return s.farewell
	}
	defer func() {
		if s.round != nil { // a panic, which the HTTP server will log
			s.abandonBatch()
		}
	}()
	c.raw = resp.AppendCommand(c.raw[:0], args...)
	s.beginRound()
	s.dispatch(c.raw)
	s.flush()
	c.out = append(append(backend.Recycle(c.out), s.out...), s.farewell...)
	s.out = backend.Recycle(s.out)
	s.endRound()
	return c.out
}

func (c *inProcess) Close() { c.session.close() }
