package manifest

// Route sends the HTTP requests that match it to the first of a service's ports.
type Route struct {
	Name       string `json:"name"`
	Host       string `json:"host"`
	PathPrefix string `json:"path_prefix"`
	// RewritePrefix, if set, replaces PathPrefix in the request.
	RewritePrefix string        `json:"rewrite_prefix,omitempty"`
	Methods       []MethodMatch `json:"match_methods"`
	Headers       []HeaderMatch `json:"match_headers"`
	// Backends have weights that add up to 100.
	Backends []Backend `json:"backend_services"`
	// Mirror names a service that gets a copy of each request.
	Mirror       string `json:"mirror_service,omitempty"`
	PreserveHost bool   `json:"preserve_host"`

	Retries            int  `json:"retries"`
	RetryOn5xx         bool `json:"retry_on_5xx"`
	ConnectTimeoutMS   int  `json:"connect_timeout_ms"`
	RequestTimeoutMS   int  `json:"request_timeout_ms"`
	HTTP2IdleTimeoutMS int  `json:"http2_idle_timeout_ms"`
	BreakerThreshold   int  `json:"circuit_breaker_threshold"`
	BreakerTimeoutMS   int  `json:"circuit_breaker_timeout_ms"`
}

// MethodMatch is one of the methods that a route takes.
type MethodMatch struct {
	Method string `json:"method"`
}

// HeaderMatch is a header that a request must have. Name is in lower case.
type HeaderMatch struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Backend gets Weight percent of a route's requests.
type Backend struct {
	Service string `json:"service_name"`
	Weight  int    `json:"weight"`
}

// TLS has connections for Domain terminated, and says how services prove themselves.
type TLS struct {
	Domain string `json:"domain,omitempty"`
	// Peer is "off", "warn" or "require".
	Peer string `json:"peer"`
	// ACME is nil if the certificate is installed by hand.
	ACME *ACME `json:"acme,omitempty"`
}

// ACME says how a certificate is obtained.
type ACME struct {
	// Email is left to whoever asks for the certificate, if empty.
	Email   string `json:"email"`
	Staging bool   `json:"staging"`
	// DirectoryURL is Let's Encrypt's by default.
	DirectoryURL string `json:"directory_url,omitempty"`
	// Challenge is "http-01", or "dns-01" with DNS.
	Challenge string        `json:"challenge"`
	DNS       *DNSChallenge `json:"dns,omitempty"`
}

// DNSChallenge says how the record that proves a domain is published.
type DNSChallenge struct {
	Provider string `json:"provider"`
	// Secrets have the names of secrets as their values.
	Secrets            []Setting `json:"secrets"`
	Config             []Setting `json:"config"`
	Hook               []string  `json:"hook"`
	PropagationTimeout Duration  `json:"propagation_timeout_secs"`
	PollInterval       Duration  `json:"poll_interval_secs"`
}

// Setting is a key with its value.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}
