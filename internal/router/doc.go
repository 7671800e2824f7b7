// Package router passes HTTP requests to the replicas of the services that
// their routes name, and terminates TLS for them.
package router
