package web

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"
)

// Header values are shared between responses, which spares a hit one allocation for each.
var (
	typeBytes = []string{"application/octet-stream"}
	typeJSON  = []string{"application/json"}
	typeText  = []string{"text/plain; charset=utf-8"}
	noSniff   = []string{"nosniff"}
	noStore   = []string{"no-store"}
)

// send writes a whole response. No browser may guess at its type, and no cache on the way may keep it,
// since Redis's invalidations do not reach them.
func send(w http.ResponseWriter, status int, contentType []string, body []byte) {
	h := w.Header()
	h["Content-Type"] = contentType
	h["X-Content-Type-Options"] = noSniff
	h["Cache-Control"] = noStore
	h["Content-Length"] = []string{strconv.Itoa(len(body))}
	w.WriteHeader(status)

	// Each chunk has a deadline of its own: neither a slow Redis nor a large value counts against the reader.
	control := http.NewResponseController(w)
	for {
		n := min(len(body), writeChunk)
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout)) // if it fails, so does the write
		if _, err := w.Write(body[:n]); err != nil || n == len(body) {
			return
		}
		body = body[n:]
	}
}

func sendJSON[T refusal | status | []hotKey](w http.ResponseWriter, code int, value T) {
	body, _ := json.Marshal(value) // these types hold only strings, integers and finite floats
	send(w, code, typeJSON, body)
}

// refusal is a response other than 200.
type refusal struct {
	status  int
	Code    string `json:"errorCode"`
	Details string `json:"details,omitempty"`
}

var (
	errNoKey = &refusal{http.StatusBadRequest, "BAD_REQUEST",
		"no key; ask for /cache/KEY or /?key=KEY"}
	errBadEscape = &refusal{http.StatusBadRequest, "BAD_REQUEST",
		"the key is not percent-encoded; write a percent sign as %25"}
	errUnauthorized = &refusal{http.StatusUnauthorized, "UNAUTHORIZED",
		"Redis did not accept the login; send a Redis user and password as Basic credentials, or none if Redis has no password"}
	errForbidden = &refusal{http.StatusForbidden, "FORBIDDEN",
		"Redis does not allow this user to read that; see the user's ACL"}
	errForeignHost = &refusal{http.StatusForbidden, "FOREIGN_HOST",
		"nearcache is bound to loopback and the Host header names another machine; use localhost, or change --bind"}
	errNoSuchKey = &refusal{http.StatusNotFound, "RESOURCE_NOT_FOUND",
		"the key does not exist"}
	errNoSuchRoute = &refusal{http.StatusNotFound, "ROUTE_NOT_FOUND",
		"no such route; keys are under /cache/"}
	errMethod = &refusal{http.StatusMethodNotAllowed, "METHOD_NOT_ALLOWED",
		"only GET and HEAD are served; write through the Redis port"}
	errWrongType = &refusal{http.StatusConflict, "WRONG_TYPE",
		"the key does not hold a string; read it through the Redis port"}
	errBody = &refusal{http.StatusRequestEntityTooLarge, "REQUEST_TOO_LARGE",
		"a request must have no body; put the key in the URL"}
	errBackend        = &refusal{http.StatusInternalServerError, "INTERNAL_SERVICE_ERROR", ""}
	errTooManyClients = &refusal{http.StatusServiceUnavailable, "TOO_MANY_CLIENTS",
		"max number of clients reached; try again, or raise --max-clients"}
	errDraining = &refusal{http.StatusServiceUnavailable, "NOT_READY",
		"nearcache is shutting down"}
	errNoNode = &refusal{http.StatusServiceUnavailable, "NOT_READY",
		"no Redis answers; the log has the cause"}
)

func (f *refusal) send(w http.ResponseWriter) {
	switch f {
	case errUnauthorized:
		w.Header().Set("WWW-Authenticate", `Basic realm="nearcache", charset="UTF-8"`)
	case errMethod:
		w.Header().Set("Allow", "GET, HEAD")
	case errTooManyClients:
		w.Header().Set("Retry-After", "1")
		w.Header().Set("Connection", "close")
	}
	sendJSON(w, f.status, *f)
}
