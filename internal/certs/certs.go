// Package certs builds TLS settings from PEM files, and picks up renewed files without a restart.
package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
)

// Files are the paths of PEM files. Cert and Key go together; what is not used is empty.
type Files struct {
	Cert, Key, CA string
}

// Server returns the settings for serving clients. With a CA, they must show a certificate that it signed.
func Server(files Files, log *slog.Logger) (*tls.Config, error) {
	w, err := watch(files, log)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			now := w.current()
			config := &tls.Config{Certificates: []tls.Certificate{now.cert}}
			if now.ca != nil {
				config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, now.ca
			}
			return config, nil
		},
	}, nil
}

// Client returns the settings for dialling a server, which is verified against the CA or else the
// system's. A renewed certificate is picked up, a renewed CA is not: crypto/tls has no hook for that
// short of turning its own verification off.
func Client(files Files, log *slog.Logger) (*tls.Config, error) {
	w, err := watch(files, log)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		RootCAs: w.current().ca,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &w.current().cert, nil
		},
	}, nil
}

// parsed is never changed once it is made.
type parsed struct {
	cert tls.Certificate
	ca   *x509.CertPool
}

// A watcher reads its files at each handshake. That costs far less than the handshake, needs no
// goroutine, and unlike modification times it cannot miss a renewal.
type watcher struct {
	files Files
	log   *slog.Logger

	mu       sync.Mutex // guards the fields below
	contents [3][]byte  // of Cert, Key and CA when good was made
	good     *parsed
	warned   string // the failure last logged, so that each handshake does not repeat it
}

func watch(files Files, log *slog.Logger) (*watcher, error) {
	w := &watcher{files: files, log: log}
	return w, w.load()
}

// current keeps to the last good files while the new ones are unusable, as they are halfway through a renewal.
func (w *watcher) current() *parsed {
	w.mu.Lock()
	defer w.mu.Unlock()
	before := w.good
	if err := w.load(); err == nil {
		w.warned = ""
	} else if err.Error() != w.warned {
		w.warned = err.Error()
		w.log.Warn("cannot use the changed TLS files; keeping the previous ones", "error", err)
	}
	if w.good != before {
		w.log.Info("loaded renewed TLS files", "cert", w.files.Cert)
	}
	return w.good
}

func (w *watcher) load() error {
	var contents [3][]byte
	var err error
	for i, path := range []string{w.files.Cert, w.files.Key, w.files.CA} {
		if path == "" {
			continue
		}
		if contents[i], err = os.ReadFile(path); err != nil {
			return err
		}
		// encoding/pem skips a first block that follows the byte-order mark of a Windows editor.
		contents[i] = bytes.TrimPrefix(contents[i], []byte("\uFEFF"))
	}
	if w.good != nil && slices.EqualFunc(contents[:], w.contents[:], bytes.Equal) {
		return nil
	}
	next := new(parsed)
	if w.files.Cert != "" {
		if next.cert, err = tls.X509KeyPair(contents[0], contents[1]); err != nil {
			return fmt.Errorf("%s and %s are not a certificate and its key: %w", w.files.Cert, w.files.Key, err)
		}
	}
	if w.files.CA != "" {
		next.ca = x509.NewCertPool()
		if !next.ca.AppendCertsFromPEM(contents[2]) {
			return fmt.Errorf("%s holds no certificate", w.files.CA)
		}
	}
	w.good, w.contents = next, contents
	return nil
}
