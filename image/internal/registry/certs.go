package registry

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// certDirs returns the places where Docker looks for a host's certificates.
func certDirs(host string) []string {
	parents := []string{dockerConfigDir(), "/etc/docker"}
	if dir, err := os.UserConfigDir(); err == nil {
		parents = append(parents, filepath.Join(dir, "docker"))
	}
	var dirs []string
	for _, parent := range parents {
		if parent != "" && filepath.IsLocal(host) {
			dirs = append(dirs, filepath.Join(parent, "certs.d", host))
		}
	}
	return dirs
}

// tlsConfig is for a request to host on behalf of registry. The registry's own
// authorities also vouch for its token service and blob storage, but a client
// certificate is shown only to the host it is filed under.
func tlsConfig(host, registry string) (*tls.Config, error) {
	config := &tls.Config{}
	for _, owner := range slices.Compact([]string{host, registry}) {
		for _, dir := range certDirs(owner) {
			entries, _ := os.ReadDir(dir) // Usually absent, and /etc/docker may be closed to us.
			for _, entry := range entries {
				var err error
				switch file := filepath.Join(dir, entry.Name()); {
				case filepath.Ext(file) == ".crt":
					err = addAuthority(config, file)
				case filepath.Ext(file) == ".cert" && owner == host:
					err = addClientCertificate(config, file)
				}
				if err != nil {
					return nil, settingsError{err}
				}
			}
		}
	}
	return config, nil
}

func addAuthority(config *tls.Config, file string) error {
	pem, err := readText(file)
	if err != nil {
		return err
	}
	if config.RootCAs == nil {
		if config.RootCAs, err = x509.SystemCertPool(); err != nil {
			config.RootCAs = x509.NewCertPool()
		}
	}
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return fmt.Errorf("%s holds no PEM certificate; convert or remove it", file)
	}
	return nil
}

func addClientCertificate(config *tls.Config, file string) error {
	certPEM, err := readText(file)
	if err != nil {
		return err
	}
	keyPEM, err := readText(strings.TrimSuffix(file, ".cert") + ".key")
	if err != nil {
		return fmt.Errorf("client certificate %s needs its key (an authority's file ends in .crt): %w", file, err)
	}
	cert, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return fmt.Errorf("client certificate %s: %w", file, err)
	}
	config.Certificates = append(config.Certificates, cert)
	return nil
}
