package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
)

// A pidFile is locked for as long as its process lives. The lock, not the number, tells a running
// instance from a file that a crash left behind, as the number may have passed to another process.
type pidFile struct{ file *os.File }

func lockPidFile(path string) (*pidFile, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return nil, fmt.Errorf("%w; name a plain file in a folder that you can write to", err)
	}
	p := &pidFile{f}
	if err := p.claim(); err != nil {
		f.Close()
		return nil, err
	}
	return p, nil
}

func (p *pidFile) claim() error {
	// The file is overwritten now and removed later, so a mistyped path must not pass.
	errForeign := errors.New("that is not a pid file; choose another path")
	if info, err := p.file.Stat(); err != nil || !info.Mode().IsRegular() {
		return errForeign
	}
	data, err := io.ReadAll(io.LimitReader(p.file, 32))
	if err != nil {
		return err
	}
	old := strings.TrimSpace(string(data))
	if len(old) > 10 || strings.Trim(old, "0123456789") != "" {
		return errForeign
	}
	if err := syscall.Flock(int(p.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return fmt.Errorf("nearcache is already running as process %s; stop it, or choose another file", old)
	} else if err != nil {
		return fmt.Errorf("cannot lock the file: %w; choose one on a local disk", err)
	}
	if err := p.file.Truncate(0); err != nil {
		return err
	}
	_, err = p.file.WriteAt(fmt.Appendln(nil, os.Getpid()), 0)
	return err
}

func (p *pidFile) remove() {
	os.Remove(p.file.Name())
	p.file.Close()
}
