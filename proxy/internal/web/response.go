package web

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"
)

// response is a whole answer to a request.
type response struct {
	status int
	header string // lines that end in CRLF, beyond those that every response has
	body   []byte
}

const (
	typeBytes = "Content-Type: application/octet-stream\r\n"
	typeJSON  = "Content-Type: application/json\r\n"
	typeText  = "Content-Type: text/plain; charset=utf-8\r\n"
)

// The refusals, which are compared by address.
var (
	errNoKey = refuse(http.StatusBadRequest, "BAD_REQUEST",
		"no key; ask for /cache/KEY or /?key=KEY")
	errMalformed = refuse(http.StatusBadRequest, "BAD_REQUEST",
		"not a valid HTTP/1 request; percent-encode the key, a percent sign as %25")
	errUnauthorized = refuse(http.StatusUnauthorized, "UNAUTHORIZED",
		"Redis did not accept the login; send a Redis user and password as Basic credentials, or none if Redis has no password",
		`WWW-Authenticate: Basic realm="nearcache", charset="UTF-8"`)
	errForbidden = refuse(http.StatusForbidden, "FORBIDDEN",
		"Redis does not allow this user to read that; see the user's ACL")
	errForeignHost = refuse(http.StatusForbidden, "FOREIGN_HOST",
		"nearcache is bound to loopback and the Host header names another machine; use localhost, or change --bind")
	errNoSuchKey = refuse(http.StatusNotFound, "RESOURCE_NOT_FOUND",
		"the key does not exist")
	errNoSuchRoute = refuse(http.StatusNotFound, "ROUTE_NOT_FOUND",
		"no such route; keys are under /cache/")
	errMethod = refuse(http.StatusMethodNotAllowed, "METHOD_NOT_ALLOWED",
		"only GET and HEAD are served; write through the Redis port", "Allow: GET, HEAD")
	errWrongType = refuse(http.StatusConflict, "WRONG_TYPE",
		"the key does not hold a string; read it through the Redis port")
	errBody = refuse(http.StatusRequestEntityTooLarge, "REQUEST_TOO_LARGE",
		"a request must have no body; put the key in the URL")
	errTooLong = refuse(http.StatusRequestHeaderFieldsTooLarge, "REQUEST_TOO_LARGE",
		"the URL and the headers exceed 64 KiB; read so long a key through the Redis port")
	errBackend        = refuse(http.StatusInternalServerError, "INTERNAL_SERVICE_ERROR", "")
	errTooManyClients = refuse(http.StatusServiceUnavailable, "TOO_MANY_CLIENTS",
		"max number of clients reached; try again, or raise --max-clients", "Retry-After: 1")
	errDraining = refuse(http.StatusServiceUnavailable, "NOT_READY",
		"nearcache is shutting down")
	errNoNode = refuse(http.StatusServiceUnavailable, "NOT_READY",
		"no Redis answers; the log has the cause")
	errLoginRefused = refuse(http.StatusServiceUnavailable, "NOT_READY",
		"Redis refuses the proxy's own login; check the user and password in --redis, --redis-password-file or REDIS_PASSWORD")
)

type errorBody struct {
	Code    string `json:"errorCode"`
	Details string `json:"details,omitempty"`
}

func refuse(status int, code, details string, headers ...string) *response {
	refusal := jsonResponse(status, errorBody{code, details})
	for _, line := range headers {
		refusal.header += line + "\r\n"
	}
	return &refusal
}

func jsonResponse[T errorBody | status | past | []hotKey | []reportRow](code int, value T) response {
	body, _ := json.Marshal(value) // these types hold only strings, integers and finite floats
	return response{status: code, header: typeJSON, body: body}
}

// record returns what a library's handler answers.
func record(handler http.Handler, r *http.Request) response {
	w := recorder{status: http.StatusOK, header: http.Header{}}
	handler.ServeHTTP(&w, r)
	var header strings.Builder
	_ = w.header.WriteSubset(&header, map[string]bool{"Content-Length": true, "X-Content-Type-Options": true})
	return response{status: w.status, header: header.String(), body: w.Bytes()}
}

// recorder is an http.ResponseWriter that keeps what it is given. httptest's would link in package testing.
type recorder struct {
	bytes.Buffer
	status int
	header http.Header
}

func (w *recorder) Header() http.Header    { return w.header }
func (w *recorder) WriteHeader(status int) { w.status = status }
