// Package password reads password files, and follows their changes.
package password

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/nearcache/nearcache/proxy/cli/internal/textfile"
)

// A File is read again each time it is asked. That needs no goroutine, and unlike modification times
// it cannot miss a change.
type File struct {
	path string
	log  *slog.Logger
	once bool // it is a pipe, as in <(vault read ...), and has nothing more to give

	mu      sync.Mutex // guards the fields below
	good    string
	failure string // of the last read; empty if it succeeded
	warned  bool   // of that failure
}

// Open reads the file for the first time, when there is no password to fall back on.
func Open(path string, log *slog.Logger) (*File, error) {
	good, err := read(path)
	return &File{path: path, log: log, once: !textfile.IsRegular(path), good: good}, err
}

// Current returns the password in the file, or the last good one while the file is unusable.
func (f *File) Current() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	// A file is empty for a moment whenever it is written in place, so only a second failure is news.
	former := f.failure
	f.load()
	if f.failure != former {
		f.warned = false
	} else if !f.warned {
		f.warn()
	}
	return f.good
}

// Reload reads the file now, and warns if it is unusable, even if that is no news.
func (f *File) Reload() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.load()
	f.warn()
}

func (f *File) load() {
	if f.once {
		return
	}
	password, err := "", errors.New("the file is missing, or is not a plain file")
	if textfile.IsRegular(f.path) { // opening a pipe could wait for ever
		password, err = read(f.path)
	}
	if err != nil {
		f.failure = err.Error()
		return
	}
	f.good, f.failure = password, ""
}

func (f *File) warn() {
	if f.failure != "" {
		f.warned = true
		f.log.Warn("cannot use the changed password file; keeping the previous password", "file", f.path, "error", f.failure)
	}
}
