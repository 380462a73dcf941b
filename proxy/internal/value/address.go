package value

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Loopback is the host of an address that names none.
const Loopback = "127.0.0.1"

// hostName admits underscores, which DNS forbids and Compose's service names have.
var hostName = regexp.MustCompile(`^[\w][\w.-]*$`)

// Port reads a TCP port, or 0.
func Port(s string) (int, error) {
	n, err := Count(s)
	if err != nil || n > 65535 || !wholeNumber.MatchString(s) {
		return 0, errors.New("not a port from 0 to 65535")
	}
	return n, nil
}

// Host reads a host name or an IP address. An IPv6 address may be in brackets.
func Host(s string) (string, error) {
	if strings.HasPrefix(s, "[") && strings.HasSuffix(s, "]") {
		s = s[1 : len(s)-1]
	}
	if _, err := netip.ParseAddr(s); err == nil {
		return s, nil
	}
	if !hostName.MatchString(s) || strings.Trim(s, "0123456789.") == "" {
		return "", errors.New("not a host name or an IP address")
	}
	return s, nil
}

// HostPort reads host:port. Either half may be missing, and is then returned as "" or 0.
func HostPort(s string) (host string, port int, err error) {
	if host, err := Host(s); err == nil {
		return host, 0, nil
	}
	if wholeNumber.MatchString(s) {
		s = ":" + s
	}
	host, portText, err := net.SplitHostPort(s)
	if err != nil {
		return "", 0, errors.New("not a host:port")
	}
	port, err = Port(portText)
	if err != nil || port == 0 {
		return "", 0, errors.New("the port is not a number from 1 to 65535")
	}
	if host != "" {
		host, err = Host(host)
	}
	return host, port, err
}

// Join is net.JoinHostPort for a numeric port.
func Join(host string, port int) string {
	return net.JoinHostPort(host, strconv.Itoa(port))
}

// IsServiceLink recognises the <SERVICE>_PORT=tcp://10.0.0.5:6379 that Kubernetes gives a pod for each
// service of its namespace.
func IsServiceLink(text string) bool {
	scheme, _, ok := strings.Cut(strings.ToLower(Clean(text)), "://")
	return ok && (scheme == "tcp" || scheme == "udp" || scheme == "sctp")
}
