package engine

import "yoq/internal/certs"

// Certs returns the state directory's certificates.
func (e *Engine) Certs() *certs.Store { return e.certs }
