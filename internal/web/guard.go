package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// contentPolicy lets the page load only its own files, and no other page frame it.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// guard refuses the requests that another site could have made a browser send, and those that
// lack the password.
func (s *server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		switch {
		case !s.ownHost(r.Host):
			http.Error(w, "the Host header does not name this server; see --allow-host", http.StatusForbidden)
		case !s.ownOrigin(r):
			http.Error(w, "the request comes from another site", http.StatusForbidden)
		case !s.authorized(r):
			h.Set("WWW-Authenticate", `Basic realm="rlite", charset="UTF-8"`)
			http.Error(w, "give the password, with any user name", http.StatusUnauthorized)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// ownHost reports whether a Host header names this server. A site that points its own name at our
// address (DNS rebinding) sends that name. The port may be any, as through a tunnel.
func (s *server) ownHost(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	if ip, err := netip.ParseAddr(host); err == nil && (ip.IsLoopback() || s.Password != "") {
		return true // behind NAT, a public server does not know its address
	}
	return strings.EqualFold(host, "localhost") || s.listed(host)
}

func (s *server) listed(host string) bool {
	return host != "" && slices.ContainsFunc(s.Hosts, func(own string) bool { return strings.EqualFold(own, host) })
}

// ownOrigin reports whether a request comes from the page itself, from a link to it, or from a
// program that is no browser.
func (s *server) ownOrigin(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	if (site == "cross-site" || site == "same-site") && (r.Method != http.MethodGet || r.Header.Get("Sec-Fetch-Dest") != "document") {
		return false
	}
	origin := r.Header.Get("Origin")
	return origin == "" || strings.EqualFold(origin, "http://"+r.Host) || strings.EqualFold(origin, "https://"+r.Host)
}

func (s *server) authorized(r *http.Request) bool {
	if s.Password == "" {
		return true
	}
	_, password, _ := r.BasicAuth()
	given, want := sha256.Sum256([]byte(password)), sha256.Sum256([]byte(s.Password)) // of equal length
	return subtle.ConstantTimeCompare(given[:], want[:]) == 1
}
