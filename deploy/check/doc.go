// Package check validates compose.yaml and the Kubernetes manifests. It is a module of its own, so that
// the libraries for that stay out of the binary's requirements.
package check
