package container

// Peer says whether an app's container gets its service's certificate, and what it must do with it.
type Peer string

// The modes.
const (
	NoPeer Peer = ""
	// PeerFiles only hands the certificate over.
	PeerFiles Peer = "files"
	// PeerWarn reports ports that do not demand mutual TLS, and PeerRequire gives such a container no traffic.
	PeerWarn    Peer = "warn"
	PeerRequire Peer = "require"
)

// Where a container has its certificate with the key, and the authority's.
const (
	IdentityFile  = SecretsDir + "/yoq/identity.pem"
	AuthorityFile = SecretsDir + "/yoq/ca.pem"
)

// IdentityEnv names those files.
func IdentityEnv() []string {
	return []string{"YOQ_TLS_CERT=" + IdentityFile, "YOQ_TLS_KEY=" + IdentityFile, "YOQ_TLS_CA=" + AuthorityFile}
}
