"""From labels to a model, and its accuracy under spatial cross-validation."""
