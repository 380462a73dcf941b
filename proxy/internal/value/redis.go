package value

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Redis is where a Redis is and how to log in to it. What the text left out is zero.
type Redis struct {
	Host           string
	Port           int
	Socket         string // an absolute path, in place of Host and Port
	User, Password string
	// LoneWord says that Password stood before the @ without a colon, where some clients read a user.
	LoneWord bool
	TLS      bool
}

// String returns the address, and never the login.
func (r Redis) String() string {
	addr := cmp.Or(r.Socket, r.Host)
	if r.Port != 0 {
		addr = strings.TrimPrefix(Join(r.Host, r.Port), ":")
	}
	if r.TLS {
		return "rediss://" + addr
	}
	return addr
}

type transport uint8

const (
	overTCP transport = iota + 1
	overTLS
	overSocket
)

var schemes = map[string]transport{
	"redis": overTCP, "valkey": overTCP, "tcp": overTCP,
	"rediss": overTLS, "valkeys": overTLS, "tls": overTLS,
	"unix": overSocket, "redis+socket": overSocket, "redis+unix": overSocket, "redis-socket": overSocket,
	"valkey+socket": overSocket, "valkey+unix": overSocket,
}

// cutScheme returns no transport for a scheme that it does not know.
func cutScheme(s string) (_ transport, rest string) {
	if strings.HasPrefix(s, "/") || strings.HasPrefix(s, "./") {
		return overSocket, s
	}
	if scheme, rest, ok := strings.Cut(s, "://"); ok && !strings.Contains(scheme, "=") {
		return schemes[strings.ToLower(scheme)], rest
	}
	if path, ok := strings.CutPrefix(s, "unix:/"); ok {
		return overSocket, "/" + path
	}
	return overTCP, s
}

// connectionString matches .NET's host:6379,password=x up to its first option.
var connectionString = regexp.MustCompile(`^([^@/=]*?),\s*([A-Za-z]+\s*=.*)$`)

// RedisURL reads host:port, the path of a socket, a URL, or a connection string of .NET.
//
// net/url would not do: it takes a # or / in a password for the end of the host, and its errors quote the URL.
func RedisURL(s string) (Redis, error) {
	if m := connectionString.FindStringSubmatch(s); m != nil {
		r, err := RedisURL(Trim(m[1]))
		return r, cmp.Or(err, r.takeOptions(m[2], ",", func(text string) (string, error) { return text, nil }))
	}
	over, rest := cutScheme(s)
	if over == 0 {
		return Redis{}, errors.New("the scheme is not redis://, rediss://, valkey://, valkeys:// or unix://")
	}
	r := Redis{TLS: over == overTLS}
	onlyPath := over == overSocket && strings.HasPrefix(rest, "/")
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && !onlyPath {
		if err := r.takeLogin(rest[:at]); err != nil {
			return Redis{}, err
		}
		rest = rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	err := r.takeOptions(query, "&", unescape)
	if err != nil {
		return Redis{}, err
	}

	if over == overSocket {
		if rest == "" {
			return Redis{}, errors.New("the path of the socket is missing")
		}
		r.Socket, err = filepath.Abs(rest)
		return r, err
	}
	rest, database, _ := strings.Cut(rest, "/")
	if rest != "" {
		r.Host, r.Port, err = HostPort(rest)
		if err != nil {
			return Redis{}, err
		}
	}
	return r, checkDatabase(strings.TrimSuffix(database, "/"))
}

// takeLogin reads user:password. Without a colon it is all password, as it is to redis-cli.
func (r *Redis) takeLogin(s string) error {
	user, password, both := strings.Cut(s, ":")
	if !both {
		user, password = "", s
	}
	var userErr, passwordErr error
	r.User, userErr = unescape(user)
	r.Password, passwordErr = unescape(password)
	r.LoneWord = !both
	return cmp.Or(userErr, passwordErr)
}

func unescape(s string) (string, error) {
	s, err := url.PathUnescape(s)
	if err != nil {
		return "", errors.New("a % in the user or password must be written %25")
	}
	return s, nil
}

// clientOptions tune a client library's own connections, and mean nothing for the proxy's.
// They are written without the underscores and capitals in which the libraries differ.
var clientOptions = strings.Fields(`family protocol name clientname decoderesponses encoding healthcheckinterval
	timeout sockettimeout socketconnecttimeout socketkeepalive dialtimeout readtimeout writetimeout connecttimeout
	synctimeout asynctimeout keepalive abortconnect allowadmin connectretry retryontimeout maxretries
	poolsize maxconnections minidleconns sslprotocols`)

// takeOptions reads a list of name=value. An option that it does not know could change where Redis is or
// how far it is trusted, so that is an error. The error names only its place, as it may be part of a password.
func (r *Redis) takeOptions(list, separator string, decode func(string) (string, error)) error {
	for i, option := range strings.Split(list, separator) {
		name, text, _ := strings.Cut(option, "=")
		name = strings.ToLower(strings.ReplaceAll(Trim(name), "_", ""))
		text, err := decode(Trim(text))
		if err != nil {
			return err
		}
		switch name {
		case "":
		case "db", "database", "defaultdatabase", "virtualhost":
			err = checkDatabase(text)
		case "user", "username":
			r.User = text
		case "password":
			r.Password, r.LoneWord = text, false
		case "ssl", "tls":
			var on bool
			on, err = Bool(text)
			r.TLS = r.TLS || on
		case "sslcertreqs":
			if !strings.HasSuffix(strings.ToLower(text), "required") {
				err = errors.New("ssl_cert_reqs: the certificate is always verified, so leave the option out and name the CA in --redis-tls-ca")
			}
		case "servicename":
			err = errors.New("serviceName: Sentinels go in --sentinel, and the name in --sentinel-master")
		default:
			if !slices.Contains(clientOptions, name) {
				err = fmt.Errorf("option %d after the address is not known; leave it out, as flags set timeouts and certificates", i+1)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkDatabase refuses what would otherwise send clients to database 0 without a word.
func checkDatabase(s string) error {
	if strings.Trim(s, "0") == "" {
		return nil
	}
	if !wholeNumber.MatchString(s) {
		return errors.New("what follows the address is not a database number")
	}
	return errors.New("names a database other than 0, but each client selects its own, so the number belongs in the clients' URL")
}
