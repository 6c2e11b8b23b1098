package server

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// LoadTLS reads a certificate and its key from PEM files, with read. With a clientCA file,
// every client must show a certificate signed by an authority in it.
func LoadTLS(read func(path string) ([]byte, error), certFile, keyFile, clientCA string) (*tls.Config, error) {
	cert, err := loadKeyPair(read, certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("load the certificate %q and key %q: %w", certFile, keyFile, err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
	if clientCA == "" {
		return config, nil
	}
	pem, err := read(clientCA)
	if err != nil {
		return nil, fmt.Errorf("load the clients' authority: %w", err)
	}
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("load the clients' authority: %q holds no PEM certificate", clientCA)
	}
	return config, nil
}

func loadKeyPair(read func(path string) ([]byte, error), certFile, keyFile string) (tls.Certificate, error) {
	cert, err := read(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := read(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
