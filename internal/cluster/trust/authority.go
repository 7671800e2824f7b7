package trust

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/big"
	"net"
	"net/netip"
	"slices"
	"time"
)

// The certificates last as long as the tokens do. These dates only fill their fields.
var (
	epoch = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	doom  = time.Date(2120, 1, 1, 0, 0, 0, 0, time.UTC)
)

// An Authority signs the API's certificates for clients other than yoq, such as
// curl. Its keys are ECDSA, as browsers take no Ed25519.
type Authority struct {
	Certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// Authority is the same on every server.
func (k Keys) Authority(apiToken string) (*Authority, error) {
	seed := derive(slices.Concat(k.root, []byte(apiToken)), "authority")
	seed[0] &= 0x7f // so that it is below the curve's order
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), seed[:])
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "yoq cluster " + k.Member().Name()[:8]}, NotBefore: epoch, NotAfter: doom,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	certificate, err := x509.ParseCertificate(der)
	return &Authority{certificate, key}, err
}

// Issue makes a server's certificate for host names and addresses.
func (a *Authority) Issue(hosts ...string) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "yoq server"}, NotBefore: epoch, NotAfter: doom,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, host := range hosts {
		if addr, err := netip.ParseAddr(host); err == nil {
			template.IPAddresses = append(template.IPAddresses, net.IP(addr.AsSlice()))
		} else if host != "" {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.Certificate, key.Public(), a.key)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}
