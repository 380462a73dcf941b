package web

import (
	"bytes"
	"net/http"
)

// session is the Client of one HTTP connection. Keeping it between requests is what lets a hit skip AUTH.
// Only the connection's goroutine uses it.
type session struct {
	connect       func() (Client, bool)
	client        Client // nil until a request needs one
	authorization string // the header with which client logged in
}

// do runs a command with the credentials of r. With a refusal comes the error reply behind it, if any.
func (s *session) do(r *http.Request, args []string) ([]byte, *response) {
	var authorization string
	if values := r.Header["Authorization"]; len(values) > 0 {
		authorization = values[0]
	}
	// A reverse proxy sends the requests of many users down one connection.
	if s.client == nil || authorization != s.authorization {
		s.release()
		if reply, refusal := s.login(r, authorization); refusal != nil {
			return s.abandon(reply), refusal
		}
	}
	reply := s.client.Do(args...)
	refusal := verdict(reply)
	if refusal == errBackend || refusal == errUnauthorized {
		reply = s.abandon(reply)
	}
	return reply, refusal
}

func (s *session) login(r *http.Request, authorization string) ([]byte, *response) {
	user, password, basic := r.BasicAuth()
	if authorization != "" && !basic {
		return nil, errUnauthorized
	}
	client, ok := s.connect()
	if !ok {
		return nil, errTooManyClients
	}
	s.client, s.authorization = client, authorization
	if !basic {
		return nil, nil
	}
	auth := []string{"AUTH", user, password}
	if user == "" {
		auth = []string{"AUTH", password}
	}
	reply := client.Do(auth...)
	return reply, verdict(reply)
}

// abandon releases the Client and returns a copy of its last reply.
func (s *session) abandon(reply []byte) []byte {
	reply = bytes.Clone(reply)
	s.release()
	return reply
}

func (s *session) release() {
	if s.client != nil {
		s.client.Close()
		s.client = nil
	}
}

// verdicts are the errors of Redis that are the request's own fault.
var verdicts = []struct {
	prefix  string
	refusal *response
}{
	{"-NOAUTH", errUnauthorized},
	{"-WRONGPASS", errUnauthorized},
	{"-ERR AUTH", errUnauthorized}, // a password where Redis has none
	// Redis before 6.0:
	{"-ERR invalid password", errUnauthorized},
	{"-ERR Client sent AUTH", errUnauthorized},
	{"-ERR wrong number of arguments for 'auth'", errUnauthorized},
	{"-NOPERM", errForbidden},
	{"-WRONGTYPE", errWrongType},
}

// verdict returns what an error reply means over HTTP, or nil for any other reply.
func verdict(reply []byte) *response {
	if len(reply) > 0 && reply[0] != '-' {
		return nil
	}
	// A login that worked for an earlier request has been taken away.
	if _, cause, found := bytes.Cut(reply, []byte("login or settings: ")); found {
		reply = append([]byte("-"), cause...)
	}
	for _, v := range verdicts {
		if bytes.HasPrefix(reply, []byte(v.prefix)) {
			return v.refusal
		}
	}
	return errBackend
}
