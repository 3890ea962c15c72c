"""An embeddable async graph store for conjunctive regular path queries."""
