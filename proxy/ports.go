package proxy

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/tidwall/redcon"

	"github.com/nearcache/nearcache/proxy/internal/sock"
	"github.com/nearcache/nearcache/proxy/internal/web"
)

// ports are the bound listeners. Only tcp is always there.
type ports struct{ tcp, unix, http net.Listener }

func (p *ports) open(cfg *Config) (err error) {
	if p.tcp, err = net.Listen("tcp", cfg.Addr); err != nil {
		return err
	}
	if cfg.HTTPAddr != "" {
		if p.http, err = net.Listen("tcp", cfg.HTTPAddr); err != nil {
			return err
		}
	}
	if cfg.UnixSocket != "" {
		removeIfDead(cfg.UnixSocket)
		p.unix, err = net.Listen("unix", cfg.UnixSocket)
	}
	return err
}

// removeIfDead removes the socket that a killed process left behind, and nothing else.
func removeIfDead(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode()&os.ModeSocket == 0 {
		return
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}

func (p *ports) closeRESP() { closeAll(p.tcp, p.unix) }
func (p *ports) close()     { closeAll(p.tcp, p.unix, p.http) }

func closeAll(listeners ...net.Listener) {
	for _, l := range listeners {
		if l != nil {
			_ = l.Close()
		}
	}
}

func (p *ports) loopback() bool {
	addr, ok := p.tcp.Addr().(*net.TCPAddr)
	return ok && addr.IP.IsLoopback()
}

func (s *Server) serve() {
	s.serveRESP(s.ports.tcp, s.cfg.TLS)
	if s.ports.unix != nil {
		s.serveRESP(s.ports.unix, nil)
	}
	l := s.ports.http
	if l == nil {
		return
	}
	addr, _ := l.Addr().(*net.TCPAddr)
	s.web = web.New(web.Options{
		Connect: s.connectInProcess, Stats: s.snapshot, Loopback: addr.IP.IsLoopback(), Debug: s.cfg.Debug, Logger: s.log,
	})
	if s.cfg.TLS != nil {
		l = tls.NewListener(l, s.cfg.TLS)
	}
	s.running.Go(func() {
		if err := s.web.Serve(l); err != nil {
			s.log.Error("HTTP is no longer served", "error", err)
		}
	})
}

// serveRESP has redcon accept each client and read its first command. The connection is then
// detached, because redcon's loop copies every command and keeps 12 KB for every client; from there
// on the session calls redcon's zero-copy parser itself.
func (s *Server) serveRESP(l net.Listener, config *tls.Config) {
	sessionOf := func(conn redcon.Conn) *session { return conn.NetConn().(*guarded).session } //nolint:forcetypeassert // Accept made it
	s.running.Go(func() {
		_ = redcon.Serve(&listener{Listener: l, server: s, tls: config},
			func(conn redcon.Conn, cmd redcon.Command) {
				sessionOf(conn).first = cmd.Raw
				conn.Detach()
			},
			nil,
			func(conn redcon.Conn, _ error) { go sessionOf(conn).serve() },
		) // it returns nil once the listener is closed, and not before
	})
}

// listener gives each client a session, and shows redcon only what the session's guard has passed.
type listener struct {
	net.Listener
	server *Server
	tls    *tls.Config
	warned time.Time
}

// acceptPause keeps a process that is out of file descriptors from spinning, as redcon would.
const acceptPause = 50 * time.Millisecond

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if err != nil {
			if time.Since(l.warned) > time.Minute {
				l.warned = time.Now()
				l.server.log.Warn("cannot accept clients; if files are short, raise ulimit -n or lower --max-clients", "error", err)
			}
			time.Sleep(acceptPause)
			continue
		}
		if socket, err := sock.New(conn); err == nil {
			s := l.server.newSession(newClient(socket, l.tls, l.server.cfg.ClientBufferLimit))
			if l.server.clients.enter(s, l.server.cfg.MaxClients) {
				return &guarded{Conn: conn, session: s}, nil
			}
		}
		_ = conn.Close()
	}
}

// guarded is a client as redcon sees it: one whole, checked command, or the end.
type guarded struct {
	net.Conn
	session *session
	rest    []byte
}

func (g *guarded) Read(p []byte) (n int, err error) {
	s := g.session
	defer func() {
		if cause := recover(); cause != nil {
			s.panicked(fmt.Sprint(cause))
			n, err = 0, io.EOF
		}
	}()
	for len(g.rest) == 0 {
		if g.rest = s.next(); g.rest == nil && (s.ending || !s.receive()) {
			s.ending = true
			return 0, io.EOF
		}
		if len(g.rest) >= largeCommand { // redcon would copy it twice more, so the session parses it
			s.first, g.rest = g.rest, nil
			return 0, io.EOF
		}
	}
	n = copy(p, g.rest)
	g.rest = g.rest[n:]
	return n, nil
}

// Close leaves the connection to the session, which may still owe replies.
func (g *guarded) Close() error { return nil }
