package cli

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/nearcache/nearcache/proxy/cli/internal/certs"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

const healthTimeout = 3 * time.Second

// checkHealth asks the instance that s describes whether it is ready. It serves images that have no curl.
func checkHealth(s *setup) error {
	host := s.Bind
	if ip, err := netip.ParseAddr(host); err == nil && ip.IsUnspecified() {
		host = value.Loopback
	}
	addr, probe := value.Join(host, s.Port), probeRESP
	if s.HTTPPort != 0 {
		addr, probe = value.Join(host, s.HTTPPort), probeHTTP
	}

	conn, err := net.DialTimeout("tcp", addr, healthTimeout)
	if err != nil {
		return fmt.Errorf("not ready: %w", err)
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(healthTimeout)); err != nil {
		return err
	}
	if s.ClientTLS.Cert != "" {
		files, err := certs.Watch(certs.Files(s.ClientTLS), slog.Default())
		if err != nil {
			return fmt.Errorf("--health-check: %w", err)
		}
		// The certificate is for the name that clients use, not for this address, and no secret is sent.
		config := files.Client("")
		config.InsecureSkipVerify, config.VerifyConnection = true, nil
		conn = tls.Client(conn, config)
	}

	err = probe(conn, addr)
	// The only certificate at hand is the server's own. If --tls-ca does not admit it, the server's
	// refusal is all the sign of life that can be had.
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && s.ClientTLS.CA != "" {
		fmt.Println("alive; whether Redis is reachable is unknown, as --tls-ca does not admit --tls-cert as a client")
		return nil
	}
	if err != nil {
		return fmt.Errorf("not ready: %s: %w", addr, err)
	}
	return nil
}

// ask sends a request and waits for the answer to begin. A failed write is left for the read to
// report, which also sees the TLS alert that was its cause.
func ask(conn net.Conn, request string) (*bufio.Reader, error) {
	_, _ = io.WriteString(conn, request)
	r := bufio.NewReader(conn)
	_, err := r.Peek(1)
	return r, err
}

func probeHTTP(conn net.Conn, addr string) error {
	r, err := ask(conn, "GET /readyz HTTP/1.1\r\nHost: "+addr+"\r\nConnection: close\r\n\r\n")
	if err != nil {
		return err
	}
	response, err := http.ReadResponse(r, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("/readyz answered %s", response.Status)
	}
	return nil
}

func probeRESP(conn net.Conn, _ string) error {
	r, err := ask(conn, "*1\r\n$4\r\nPING\r\n")
	if err != nil {
		return err
	}
	line, err := r.ReadSlice('\n')
	if err != nil {
		return err
	}
	// A refusal comes from Redis too, so it proves as much as a PONG.
	switch reply := strings.TrimSpace(string(line)); {
	case reply == "+PONG", strings.HasPrefix(reply, "-NOAUTH"), strings.HasPrefix(reply, "-NOPERM"):
		return nil
	default:
		return fmt.Errorf("PING was answered with %q", reply)
	}
}
