package web

import (
	"bytes"
	"maps"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"net/url"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/stats"
)

const pprofPrefix = "/debug/pprof/"

// fixedRoutes are the routes whose paths hold no key.
func (s *Server) fixedRoutes() map[string]http.HandlerFunc {
	routes := map[string]http.HandlerFunc{
		"/":               s.root,
		"/cache":          func(w http.ResponseWriter, _ *http.Request) { errNoKey.send(w) },
		"/healthz":        healthy,
		"/readyz":         s.ready,
		"/metrics":        metricsHandler(s.opts).ServeHTTP,
		"/status":         s.status,
		"/status/hotkeys": s.hotKeys,
	}
	maps.Copy(routes, pageAssets)
	if s.opts.Debug {
		// pprof's cmdline is left out: a flag may hold a password.
		routes[pprofPrefix+"profile"] = pprof.Profile
		routes[pprofPrefix+"symbol"] = pprof.Symbol
		routes[pprofPrefix+"trace"] = pprof.Trace
	}
	return routes
}

// route stands in for http.ServeMux, which would redirect keys that hold "//" or "..".
func (s *Server) route(w http.ResponseWriter, r *http.Request) {
	defer s.logPanic()
	if refusal := s.screen(r); refusal != nil {
		// Otherwise net/http would wait for the body before it answers.
		w.Header().Set("Connection", "close")
		refusal.send(w)
		return
	}
	if key, ok := strings.CutPrefix(r.URL.Path, "/cache/"); ok {
		s.read(w, r, key)
		return
	}
	switch handler := s.routes[r.URL.Path]; {
	case handler != nil:
		handler(w, r)
	case s.opts.Debug && strings.HasPrefix(r.URL.Path, pprofPrefix):
		pprof.Index(w, r)
	default:
		errNoSuchRoute.send(w)
	}
}

// logPanic reports a panic as an error, where net/http's own report would be shown only with --debug.
func (s *Server) logPanic() {
	if cause := recover(); cause != nil {
		s.opts.Logger.Error("panic while serving an HTTP client", "cause", cause, "stack", string(debug.Stack()))
		panic(http.ErrAbortHandler)
	}
}

// screen refuses what no route takes.
func (s *Server) screen(r *http.Request) *refusal {
	switch {
	case s.opts.Loopback && !isLocalHost(r.Host):
		return errForeignHost
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return errMethod
	case r.ContentLength != 0:
		return errBody
	}
	return nil
}

// isLocalHost reports whether a Host header can only mean this machine. A web page can point its own name
// at 127.0.0.1 and then read us as its own origin; that name in Host is what gives it away.
func isLocalHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	// Browsers always send a Host. Load balancers that check health over HTTP/1.0 do not.
	if host == "" || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost") {
		return true
	}
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil && addr.IsLoopback()
}

// root serves /?key=KEY, and the status page if there is no key.
func (s *Server) root(w http.ResponseWriter, r *http.Request) {
	// url.ParseQuery would drop a key that holds a semicolon or a bad escape, and show the page for it.
	for pair := range strings.SplitSeq(r.URL.RawQuery, "&") {
		name, escaped, _ := strings.Cut(pair, "=")
		if name != "key" {
			continue
		}
		if key, err := url.QueryUnescape(escaped); err == nil {
			s.read(w, r, key)
		} else {
			errBadEscape.send(w)
		}
		return
	}
	pageIndex(w, r)
}

func (s *Server) read(w http.ResponseWriter, r *http.Request, key string) {
	if key == "" {
		errNoKey.send(w)
		return
	}
	reply := s.ask(w, r, "GET", key)
	if reply == nil {
		return
	}
	// The reply is one whole frame: "$-1\r\n", or "$length\r\nvalue\r\n".
	_, rest, _ := bytes.Cut(reply, crlf)
	value, exists := bytes.CutSuffix(rest, crlf)
	if !exists {
		errNoSuchKey.send(w)
		return
	}
	send(w, http.StatusOK, typeBytes, value)
}

var crlf = []byte("\r\n")

func healthy(w http.ResponseWriter, _ *http.Request) {
	send(w, http.StatusOK, typeText, []byte("ok\n"))
}

func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	now := s.opts.Stats()
	switch {
	case now.Draining:
		errDraining.send(w)
	// One node is enough: were a dead shard to take every proxy out of service, all keys would fail.
	case !slices.ContainsFunc(now.Nodes, func(n stats.Node) bool { return n.Up }):
		errNoNode.send(w)
	default:
		healthy(w, r)
	}
}
