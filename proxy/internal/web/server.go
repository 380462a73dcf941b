// Package web serves everything that the proxy offers over HTTP: reads, metrics, health and the status page.
//
// It has no cache and no rights of its own. Each HTTP connection drives an in-process RESP client, so a
// read has the guarantees of a GET and Redis decides who may see what.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/stats"
)

const (
	// acceptPause keeps a listener that fails, as it does without file descriptors, from spinning.
	acceptPause = 50 * time.Millisecond
	// cutOffGrace is how long Shutdown waits for the connections that it has cut to close their Clients.
	cutOffGrace = 100 * time.Millisecond
)

// Client is one in-process RESP2 client. It is not for concurrent use.
type Client interface {
	// Do returns the raw reply to a command, which is valid until the next Do.
	Do(args ...string) []byte
	Close()
}

// Options are what a Server needs from the proxy.
type Options struct {
	// Connect makes a client that has not logged in. It reports false past the limit on clients.
	Connect func() (c Client, ok bool)
	// Stats returns the proxy's present state.
	Stats func() stats.Snapshot
	// Loopback says that the listener is bound to loopback, so that only local names are valid as Host.
	Loopback bool
	// Debug serves pprof.
	Debug bool
	// Logger gets the logs. Nil means slog.Default.
	Logger *slog.Logger
}

// Server is the proxy's HTTP server.
type Server struct {
	opts    Options
	metrics http.Handler
	history history

	running context.Context // ends when Shutdown begins
	stop    context.CancelFunc
	drained chan struct{} // closed when running has ended and conns is empty

	mu       sync.Mutex // guards listener, conns, the end of running and the closing of drained
	listener net.Listener
	conns    map[net.Conn]struct{}
}

// New returns a Server that is ready to Serve.
func New(opts Options) *Server {
	if opts.Logger == nil {
		opts.Logger = slog.Default()
	}
	s := &Server{opts: opts, metrics: metricsHandler(opts), drained: make(chan struct{}), conns: make(map[net.Conn]struct{})}
	s.running, s.stop = context.WithCancel(context.Background())
	return s
}

// Serve answers requests until Shutdown, and then returns nil. It is called once, and closes l.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	s.mu.Lock()
	s.listener = l
	s.mu.Unlock()

	var recording sync.WaitGroup
	defer recording.Wait()
	serving, stop := context.WithCancel(s.running)
	defer stop()
	recording.Go(func() { s.history.keep(serving, s.opts.Stats) })

	for !s.stopping() {
		socket, err := l.Accept()
		switch {
		case err == nil:
			s.admit(socket)
		case s.stopping():
		case errors.Is(err, net.ErrClosed):
			return err
		default:
			s.opts.Logger.Debug("cannot accept an HTTP connection", "error", err)
			time.Sleep(acceptPause)
		}
	}
	return nil
}

func (s *Server) stopping() bool { return s.running.Err() != nil }

func (s *Server) admit(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping() {
		_ = socket.Close()
		return
	}
	s.conns[socket] = struct{}{}
	go func() {
		defer s.forget(socket)
		newConn(s, socket).serve()
	}()
}

func (s *Server) forget(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, socket)
	if s.stopping() && len(s.conns) == 0 {
		close(s.drained)
	}
}

// Shutdown finishes the requests in progress and closes every connection and Client. When ctx ends first,
// it cuts the connections off and returns ctx's error; a Client that is inside Do is closed when Do returns.
func (s *Server) Shutdown(ctx context.Context) error {
	s.beginDrain()
	select {
	case <-s.drained:
		return nil
	case <-ctx.Done():
	}
	if s.cutOff() == 0 {
		return nil
	}
	select {
	case <-s.drained:
	case <-time.After(cutOffGrace):
	}
	return ctx.Err()
}

func (s *Server) beginDrain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping() {
		return
	}
	s.stop()
	if s.listener != nil {
		_ = s.listener.Close()
	}
	for socket := range s.conns {
		_ = socket.SetReadDeadline(time.Now()) // wakes those that wait for a request
	}
	if len(s.conns) == 0 {
		close(s.drained)
	}
}

// cutOff closes the connections that are left, and counts them.
func (s *Server) cutOff() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for socket := range s.conns {
		// Closing TLS would first wait to send its goodbye.
		if secure, ok := socket.(*tls.Conn); ok {
			socket = secure.NetConn()
		}
		_ = socket.Close()
	}
	return len(s.conns)
}
