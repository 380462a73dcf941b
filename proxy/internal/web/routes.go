package web

import (
	"bytes"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// route answers a request. Paths are not cleaned, since a key may hold "//" or "..".
func (c *conn) route(r *http.Request) response {
	s, path := c.server, r.URL.Path
	if key, ok := strings.CutPrefix(path, "/cache/"); ok {
		return c.read(r, key)
	}
	switch path {
	case "/":
		return c.root(r)
	case "/cache":
		return *errNoKey
	case "/healthz":
		return healthy
	case "/readyz":
		return readiness(s.opts.Stats())
	case "/metrics":
		return record(s.metrics, r)
	case "/status":
		return jsonResponse(http.StatusOK, newStatus(s.opts.Stats()))
	case "/status/hotkeys":
		return c.hotKeys(r)
	case "/status/report":
		return c.report(r)
	case "/status/history":
		return jsonResponse(http.StatusOK, s.history.load())
	}
	if name, ok := strings.CutPrefix(path, "/status/"); ok {
		return pageFile(name)
	}
	if name, ok := strings.CutPrefix(path, "/debug/pprof/"); ok && s.opts.Debug {
		return record(profiler(name), r.WithContext(s.running))
	}
	return *errNoSuchRoute
}

// screen refuses what no route takes.
func (s *Server) screen(r *http.Request) *response {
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
func (c *conn) root(r *http.Request) response {
	// url.ParseQuery would drop a key that holds a semicolon or a bad escape, and show the page for it.
	for pair := range strings.SplitSeq(r.URL.RawQuery, "&") {
		if name, escaped, _ := strings.Cut(pair, "="); name == "key" {
			key, err := url.QueryUnescape(escaped)
			if err != nil {
				return *errMalformed
			}
			return c.read(r, key)
		}
	}
	return pageFile("index.html")
}

var crlf = []byte("\r\n")

func (c *conn) read(r *http.Request, key string) response {
	if key == "" {
		return *errNoKey
	}
	reply, refusal := c.ask(r, "GET", key)
	if refusal != nil {
		return *refusal
	}
	// The reply is one whole frame: "$-1\r\n", or "$length\r\nvalue\r\n".
	_, rest, _ := bytes.Cut(reply, crlf)
	value, exists := bytes.CutSuffix(rest, crlf)
	if !exists {
		return *errNoSuchKey
	}
	return response{status: http.StatusOK, header: typeBytes, body: value}
}

// ask runs a command as the user of a request.
func (c *conn) ask(r *http.Request, args ...string) (reply []byte, refusal *response) {
	reply, refusal = c.session.do(r, args)
	if refusal == errBackend {
		// The response gives no cause, since its reader may not have logged in.
		c.server.opts.Logger.Debug("an HTTP request failed", "command", args[0], "reply", resp.WithoutEcho(string(resp.Text(reply))))
	}
	return reply, refusal
}

var healthy = response{status: http.StatusOK, header: typeText, body: []byte("ok\n")}

func readiness(now stats.Snapshot) response {
	switch {
	case now.Draining:
		return *errDraining
	// One node is enough: were a dead shard to take every proxy out of service, all keys would fail.
	case !slices.ContainsFunc(now.Nodes, func(n stats.Node) bool { return n.Up }):
		if now.ServesAlone {
			return response{status: http.StatusOK, header: typeText, body: []byte("ok, but Redis is away, and only hits are served\n")}
		}
		return *errNoNode
	// A login that has expired would do so on every proxy at once, and clients are still served without it.
	case !slices.ContainsFunc(now.Nodes, func(n stats.Node) bool { return n.Up && n.Login != stats.LoginRefused }):
		return *errLoginRefused
	case slices.ContainsFunc(now.Nodes, func(n stats.Node) bool { return n.Login == stats.LoginExpired }):
		return response{status: http.StatusOK, header: typeText, body: []byte("ok, but Redis no longer accepts the proxy's own login\n")}
	}
	return healthy
}

// profiler leaves out pprof's cmdline, since a flag may hold a password.
func profiler(name string) http.HandlerFunc {
	switch name {
	case "profile":
		return pprof.Profile
	case "trace":
		return pprof.Trace
	}
	return pprof.Index
}
