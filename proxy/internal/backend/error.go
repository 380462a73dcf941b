package backend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const ownPrefix = "ERR nearcache: "

// Failure is a kind of trouble with a node.
type Failure int

// The kinds of trouble.
const (
	Unreachable Failure = iota // no connection could be had
	NotReady                   // Redis is loading, or busy with a script
	Refused                    // Redis no longer accepts a login or a setting that it once did
	Lost                       // the connection closed
	Silent                     // Redis did not answer in time
)

// Error is why a node gave no reply.
type Error struct {
	Addr    string
	Failure Failure
	Cause   error
	reply   []byte // Redis's own words, if there were any
}

func (e *Error) Error() string {
	cause := e.Cause.Error()
	var op *net.OpError
	switch {
	case errors.Is(e.Cause, os.ErrDeadlineExceeded), errors.Is(e.Cause, context.DeadlineExceeded):
		cause = "timed out waiting for an answer"
	case errors.Is(e.Cause, io.EOF):
		cause = "Redis closed the connection"
	case errors.As(e.Cause, &op) && op.Err != nil:
		cause = op.Err.Error()
	}
	if h := (hinted{}); errors.As(e.Cause, &h) {
		cause += "; " + h.hint
	}
	switch e.Failure {
	case Refused:
		return fmt.Sprintf("Redis at %s refuses this connection's login or settings: %s", e.Addr, cause)
	case Lost, Silent:
		return fmt.Sprintf("lost the connection to Redis at %s: %s", e.Addr, cause)
	default:
		return fmt.Sprintf("cannot reach Redis at %s: %s", e.Addr, cause)
	}
}

// hinted is a failure with its likely remedy.
type hinted struct {
	error
	hint string
}

func (h hinted) Unwrap() error { return h.error }

// hintAtTLS explains the failure of a connection's first exchange, which is how a mismatch in TLS shows.
func hintAtTLS(err error, secure bool) error {
	closed := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	switch {
	case closed && secure:
		return hinted{err, "if it wants a client certificate for TLS, give --redis-tls-cert"}
	case closed:
		return hinted{err, "if it expects TLS, use rediss://"}
	case secure && errors.Is(err, os.ErrDeadlineExceeded):
		return hinted{err, "if it does not speak TLS, use redis://"}
	}
	return err
}

// FailureOf returns the kind of err. What does not come from a node counts as Unreachable.
func FailureOf(err error) Failure {
	var e *Error
	if errors.As(err, &e) {
		return e.Failure
	}
	return Unreachable
}

// Reply returns the reply to a command that was not run because of err.
func Reply(err error) []byte {
	var e *Error
	if errors.As(err, &e) && e.Failure == NotReady {
		return e.reply
	}
	return resp.Error(ownPrefix + err.Error())
}

// UnknownOutcome returns the reply to a command that was sent before err struck.
func UnknownOutcome(err error) []byte {
	return resp.Error(ownPrefix + err.Error() + "; the command was sent and its outcome is unknown")
}
